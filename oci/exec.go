package oci

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/cgroup"
	"github.com/cri-oci/cri-oci/internal/problems"
	"github.com/cri-oci/cri-oci/oci/internal/launch"
	"github.com/cri-oci/cri-oci/oci/internal/rootfs"
	"github.com/cri-oci/cri-oci/oci/internal/stub"
)

// Exec is a further process in a container, with a nested cgroup that tracks its descendants.
type Exec struct {
	Process  Process
	Terminal *os.File // the master, if the process has a terminal; the caller closes it

	container *Container
	cgroup    *cgroup.Group
	stub      *stub.Stub
	launch    *launch.Launch
	started   bool
	terminal  *rootfs.Terminal
}

// Exec prepares a further process, with all the container's namespaces, limits and its seccomp
// filter. It is held before execve until its Start. Close it in any case.
func (c *Container) Exec(ctx context.Context, p *specs.Process, stdio Stdio) (*Exec, error) {
	return c.exec(ctx, p, stdio, nil)
}

// exec takes over terminal, which if not nil stands in for a new one.
func (c *Container) exec(ctx context.Context, p *specs.Process, stdio Stdio, terminal *rootfs.Terminal) (*Exec, error) {
	defer terminal.Close()
	var invalid problems.List
	launch.Validate(&invalid, p)
	if err := errors.Join(invalid.Err(), c.expect(specs.StateCreated, specs.StateRunning)); err != nil {
		return nil, err
	}
	e := &Exec{container: c, terminal: terminal}
	if err := e.prepare(ctx, p, stdio); err != nil {
		if !c.record.Process.Alive() {
			err = errNotRunning // whatever step met with it
		}
		return nil, errors.Join(err, e.Close())
	}
	return e, nil
}

func (e *Exec) prepare(ctx context.Context, p *specs.Process, stdio Stdio) error {
	b, err := e.confine(ctx, p, "", stdio)
	if err != nil {
		return err
	}
	// Only now, with no privilege and nothing of the host's, does it come into the container's sight.
	if err := e.stub.Refork(ctx, b); err != nil {
		return err
	}
	stat, err := statProcess(e.stub.PID())
	if err != nil {
		return stub.ErrGone
	}
	if err := e.launch.Schedule(stat.PID); err != nil {
		return err
	}
	b = new(stub.Batch)
	e.launch.Execute(b, b.AwaitResume)
	if _, err := e.stub.Load(ctx, b); err != nil {
		return err
	}
	e.Process, e.Terminal = stat.Process, e.launch.TakeTerminal()
	e.launch.Close()
	return nil
}

// Start lets the process call execve, and reports the outcome.
func (e *Exec) Start(ctx context.Context) error {
	if err := e.stub.Resume(ctx, e.container.sendListener(ctx, e.Process.PID, specs.StateRunning)); err != nil {
		return launch.Explain(err, e.launch.Program)
	}
	e.stub.Detach()
	e.started = true
	return nil
}

// Kill ends the process and all its descendants, whatever process group or session they are in.
func (e *Exec) Kill(context.Context) error {
	if err := e.cgroup.Kill(); err != nil {
		return fmt.Errorf("kill the exec: %w", err)
	}
	return nil
}

// Close ends a process that was never started, and removes the cgroup if it is empty.
// A cgroup that still holds processes is removed by a later Close, or with the container.
func (e *Exec) Close() error {
	if e.launch != nil {
		e.launch.Close()
	}
	if e.stub != nil {
		e.stub.Kill()
	}
	if e.cgroup == nil {
		return nil
	}
	if !e.started {
		// All that the group can hold is the stub, which may not have died yet.
		return e.cgroup.Destroy()
	}
	if !e.container.runtime.longLived {
		e.container.adoptExecGroups()
	}
	return e.container.execs.retire(e.cgroup)
}
