package sandbox

import (
	"context"
	"syscall"

	"k8s.io/klog/v2"

	"github.com/cri-oci/cri-oci/internal/failpoint"
	"github.com/cri-oci/cri-oci/sandbox/internal/keeper"
)

// follow handles the container's exit when the keeper reports it. By then the keeper has reaped
// the process, read its OOM count and drained its log.
func (n *Node) follow(c *container, process *keeper.Process) {
	process.OnExit(func(exit keeper.Exit) {
		ctx := context.Background()
		_ = c.turn.Acquire(ctx, 1) // This context never ends.
		defer c.turn.Release(1)
		if c.view().State != Exited {
			n.conclude(ctx, c, exitOf(exit))
		}
	})
}

func exitOf(exit keeper.Exit) Exit {
	e := Exit{At: exit.Time, Code: exit.Code, Reason: Failed}
	switch {
	case exit.OOMKills > 0:
		e.Reason = OOMKilled
	case exit.Unknown:
		e.Reason, e.Message = Unknown, "the exit code was lost with the keeper"
	case exit.Code == 0:
		e.Reason = Completed
	}
	return e
}

// conclude saves an exit, publishes it, and then frees what the container ran in. The caller has the turn.
func (n *Node) conclude(ctx context.Context, c *container, exit Exit) {
	ctx, cancel := forTeardown(ctx)
	defer cancel()
	_ = failpoint.Pass("container.exit.record") // An exit cannot fail.
	if view := c.view(); view.PID != ScopeContainer || view.PIDTarget != "" {
		// The kernel ends the other processes only of a container with its own PID namespace.
		n.killLeftovers(c)
	}
	c.record.SaveOrLog(func(r *containerRecord) { r.end(exit) })
	if exit.Reason == OOMKilled {
		n.oomKills.Add(1)
	}
	n.announce(ctx, EventStopped, c)
	close(c.exited)
	if err := n.release(ctx, c); err != nil {
		klog.ErrorS(err, "An exited container is not cleaned up yet", "pod", c.pod.view().Name, "container", c.view().Name)
		n.debts.Retry(n.releaseOf(c))
	}
}

func (c *Container) end(exit Exit) {
	// A process that waits for its start ends only by SIGKILL. So this one was started, by a daemon
	// that did not live to record when.
	if c.State == Created && exit.byProgram() {
		c.StartedAt = c.CreatedAt
	}
	c.State, c.Exit, c.HostPID = Exited, exit, 0
}

func (e Exit) byProgram() bool {
	return e.Reason == Completed || e.Reason == OOMKilled || e.Reason == Failed && e.Code != 128+int(syscall.SIGKILL)
}

// killLeftovers only hastens what release does in any case.
func (n *Node) killLeftovers(c *container) {
	if handle, err := n.handleOf(c); err == nil {
		_ = handle.SignalAll(syscall.SIGKILL)
	}
}
