package oci

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/cgroup"
	"github.com/cri-oci/cri-oci/internal/problems"
	"github.com/cri-oci/cri-oci/oci/internal/launch"
	"github.com/cri-oci/cri-oci/oci/internal/namespace"
	"github.com/cri-oci/cri-oci/oci/internal/rdt"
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

// confine takes a new stub into the container, and returns the batch that makes it the process p.
// If program is empty it is looked up.
func (e *Exec) confine(ctx context.Context, p *specs.Process, program string, stdio Stdio) (*stub.Batch, error) {
	c := e.container
	if err := e.newLaunch(p, program, stdio); err != nil {
		return nil, err
	}
	var affinity specs.CPUAffinity
	if p.ExecCPUAffinity != nil {
		affinity = *p.ExecCPUAffinity
	}
	b := new(stub.Batch)
	defer b.Release()
	launch.SetAffinity(b, affinity.Initial)
	if err := e.fork(ctx, b); err != nil {
		return nil, err
	}
	launch.SetAffinity(b, affinity.Final)
	e.launch.Prepare(b)
	if err := e.follow(b); err != nil {
		return nil, err
	}
	root, err := e.openRoot(ctx, b)
	if err != nil {
		return nil, err
	}
	defer root.Close()
	var ids namespace.IDs
	if c.record.Namespaces&unix.CLONE_NEWUSER != 0 {
		if ids, err = namespace.ReadIDs(e.stub.PID()); err != nil {
			return nil, err
		}
	}
	if err := e.launch.Resolve(root, ids); err != nil {
		return nil, err
	}
	confinement := new(stub.Batch)
	e.launch.Confine(confinement)
	return confinement, nil
}

func (e *Exec) newLaunch(p *specs.Process, program string, stdio Stdio) error {
	c := e.container
	spec, err := c.Spec()
	if err != nil {
		return err
	}
	linux := linuxOf(spec)
	filter, err := c.runtime.filter(linux.Seccomp)
	if err != nil {
		return err
	}
	if first := spec.Process; first != nil {
		p = inherit(*p, first)
	}
	e.launch = &launch.Launch{
		Process: p, Linux: linux, Filter: filter, Keyring: c.record.Keyring,
		Program: program, Files: stdio.files(), Terminal: e.terminal, Warn: c.runtime.warn,
	}
	return launch.CheckHost(p)
}

// inherit gives p the first process's confinement wherever it names none of its own.
func inherit(p specs.Process, first *specs.Process) *specs.Process {
	p.ApparmorProfile = cmp.Or(p.ApparmorProfile, first.ApparmorProfile)
	p.SelinuxLabel = cmp.Or(p.SelinuxLabel, first.SelinuxLabel)
	p.Capabilities = cmp.Or(p.Capabilities, first.Capabilities)
	p.OOMScoreAdj = cmp.Or(p.OOMScoreAdj, first.OOMScoreAdj)
	p.Scheduler = cmp.Or(p.Scheduler, first.Scheduler)
	p.IOPriority = cmp.Or(p.IOPriority, first.IOPriority)
	p.ExecCPUAffinity = cmp.Or(p.ExecCPUAffinity, first.ExecCPUAffinity)
	p.User.Umask = cmp.Or(p.User.Umask, first.User.Umask)
	if len(p.Rlimits) == 0 {
		p.Rlimits = first.Rlimits
	}
	return &p
}

// fork starts a stub in a new nested cgroup, which it joins with the steps that are added to b.
func (e *Exec) fork(ctx context.Context, b *stub.Batch) (err error) {
	c := e.container
	if e.cgroup, err = c.cgroup.Child(newExecGroupName()); err != nil {
		return err
	}
	if e.stub, err = c.runtime.forkIn(ctx, e.cgroup, 0, b); err != nil {
		return err
	}
	return rdt.Join(c.id, c.record.IntelRdt, e.stub.PID())
}

// follow adds the steps that join the container's namespaces and root.
func (e *Exec) follow(b *stub.Batch) error {
	rec := &e.container.record
	first, err := rec.Process.Open()
	if err != nil {
		return err
	}
	b.Own(first)
	if rec.Namespaces&unix.CLONE_NEWNS == 0 {
		root, err := os.OpenFile(rec.HostMount.Path, unix.O_PATH, 0)
		if err != nil {
			return err
		}
		b.Own(root)
		chroot(b, root)
	}
	namespace.Follow(b, first, rec.Namespaces)
	return nil
}

// openRoot runs the batch, and returns the root that the stub has come to.
func (e *Exec) openRoot(ctx context.Context, b *stub.Batch) (*os.File, error) {
	b.Close(b.Call("open the root", unix.SYS_OPENAT, stub.Int(unix.AT_FDCWD), b.String("/"), stub.Int(unix.O_PATH|unix.O_CLOEXEC)).Export())
	outcome, err := e.stub.Run(ctx, b)
	if err != nil {
		return nil, err
	}
	return outcome.Files[0], nil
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
