package oci

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/pidfd"
	"github.com/cri-oci/cri-oci/internal/problems"
	"github.com/cri-oci/cri-oci/oci/internal/launch"
	"github.com/cri-oci/cri-oci/oci/internal/rootfs"
	"github.com/cri-oci/cri-oci/oci/internal/stub"
)

// Draft is what the formats that came before the specification promise, and a spec cannot say.
// The zero value is a bundle of the current format.
type Draft struct {
	// FixedMountPoints makes a missing mount point in the root file system an error.
	FixedMountPoints bool `json:"fixedMountPoints,omitempty"`
	// Repeatable lets Start run the processes once more in a container that is running.
	Repeatable bool `json:"repeatable,omitempty"`
	// Processes are started after the first, in order, and share its output. If one of them has a
	// terminal, the spec's process must ask for it, and then only writes to it.
	Processes []specs.Process `json:"processes,omitempty"`
	// PreCreate hooks run on the host before anything is made.
	PreCreate []specs.Hook `json:"preCreate,omitempty"`
	// InsidePoststart hooks run as startContainer hooks do, just before the poststart hooks.
	InsidePoststart []specs.Hook `json:"insidePoststart,omitempty"`
}

// Validate lists the problems of the further processes and hooks.
func (d Draft) Validate() error {
	var all problems.List
	for i := range d.Processes {
		var l problems.List
		launch.Validate(&l, &d.Processes[i])
		for _, problem := range l {
			all.Check(fmt.Errorf("processes[%d]: %w", i+1, problem))
		}
	}
	validateHookList(&all, "events."+string(preCreate), d.PreCreate)
	validateHookList(&all, "events."+string(insidePoststart), d.InsidePoststart)
	return all.Err()
}

func (d Draft) lendsTerminal() bool {
	return slices.ContainsFunc(d.Processes, func(p specs.Process) bool { return p.Terminal })
}

// startAgain runs each of the bundle's processes once more. The terminal stays with its owner.
func (c *Container) startAgain(ctx context.Context) error {
	spec, err := c.Spec()
	if err != nil {
		return err
	}
	processes := slices.Concat([]specs.Process{*spec.Process}, c.record.Draft.Processes)
	for i := range processes {
		processes[i].Terminal = false
	}
	held, err := c.holdAll(ctx, processes)
	if err != nil {
		return err
	}
	defer held.close()
	return held.start(ctx)
}

// heldProcesses wait before execve. Making all before starting any means that none runs if one
// cannot, and that a quick first process does not end the container under the others' feet.
type heldProcesses []*Exec

func (c *Container) holdAll(ctx context.Context, processes []specs.Process) (held heldProcesses, err error) {
	if len(processes) == 0 {
		return nil, nil
	}
	first, err := c.record.Process.Open()
	if err != nil {
		return nil, errNotRunning
	}
	defer first.Close()
	stdio := Stdio{Stdout: borrow(first, 1), Stderr: borrow(first, 2)}
	defer stdio.Stdout.Close()
	defer stdio.Stderr.Close()
	for _, p := range processes {
		var terminal *rootfs.Terminal
		if p.Terminal {
			terminal = &rootfs.Terminal{Slave: borrow(first, 1)}
		}
		e, err := c.exec(ctx, &p, stdio, terminal)
		if err != nil {
			held.close()
			return nil, fmt.Errorf("process %s: %w", p.Args[0], err)
		}
		held = append(held, e)
	}
	return held, nil
}

// borrow returns a copy of another process's descriptor, or nil if that has been closed.
func borrow(process *os.File, fd int) *os.File {
	copied, err := unix.PidfdGetfd(int(process.Fd()), fd, 0)
	if err != nil {
		return nil
	}
	return os.NewFile(uintptr(copied), "stream of the first process")
}

func (held heldProcesses) start(ctx context.Context) error {
	for i, e := range held {
		// The container ends with its first process, and that is no failure of the start.
		if err := e.Start(ctx); err != nil && !errors.Is(err, stub.ErrGone) {
			return errors.Join(err, held[:i].end(ctx))
		}
	}
	return nil
}

// end also reaps those that are this process's children, or the container could not stop: a PID
// namespace does not end while it holds a zombie.
func (held heldProcesses) end(ctx context.Context) error {
	for _, e := range held {
		if err := e.Kill(ctx); err != nil {
			return err
		}
		if process, err := e.Process.Open(); err == nil {
			pidfd.Reap(process)
			_ = process.Close()
		}
	}
	return nil
}

func (held heldProcesses) close() {
	for _, e := range held {
		if err := e.Close(); err != nil {
			e.container.runtime.warn(err)
		}
	}
}

// Draft returns what the container's bundle asked for beyond its spec.
func (c *Container) Draft() Draft { return c.record.Draft }
