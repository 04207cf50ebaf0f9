package sandbox

import (
	"context"
	"fmt"
	"time"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/failpoint"
)

// startErrorCode is what containerd reports for a program that never ran.
const startErrorCode = 128

var errKilled = errkind.Conflict.Errorf("it is being stopped")

// StartContainer runs a created container's program. If that fails, the container has exited
// with the reason [StartError].
func (n *Node) StartContainer(ctx context.Context, id string) error {
	c, err := n.findContainer(id)
	if err != nil {
		return err
	}
	if err := n.startContainer(ctx, c); err != nil {
		return fmt.Errorf("start container %s: %w", c.view().Name, err)
	}
	return nil
}

func (n *Node) startContainer(ctx context.Context, c *container) error {
	if err := c.turn.Acquire(ctx, 1); err != nil {
		return err
	}
	defer c.turn.Release(1)
	if state := c.view().State; state != Created {
		return errkind.Conflict.Errorf("it is already %s", state)
	}
	if !c.pod.view().Ready {
		return errPodStopped
	}
	// A start that the request's deadline cut short would be neither done nor undone.
	ctx, release := until(context.WithoutCancel(ctx), c.doomed, errKilled)
	defer release()

	var startedAt time.Time
	err := runSteps(ctx, []step{
		{"container.start.plugins", func(ctx context.Context) error { return n.plugins.AdmitStart(ctx, c.pod.view(), c.view()) }},
		{"container.start.process", func(ctx context.Context) error {
			handle, err := n.handleOf(c)
			if err != nil {
				return err
			}
			startedAt = time.Now() // before its exit, however soon that is
			return handle.Start(ctx)
		}},
	})
	if err != nil {
		n.conclude(ctx, c, Exit{At: time.Now(), Code: startErrorCode, Reason: StartError, Message: err.Error()})
		return err
	}
	_ = failpoint.Pass("container.start.record") // The program runs, so nothing can fail the start now.
	c.record.SaveOrLog(func(r *containerRecord) { r.State, r.StartedAt = Running, startedAt })
	n.announce(ctx, EventStarted, c)
	return nil
}
