package oci

import (
	"cmp"
	"context"
	"os"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/oci/internal/launch"
	"github.com/cri-oci/cri-oci/oci/internal/namespace"
	"github.com/cri-oci/cri-oci/oci/internal/rdt"
	"github.com/cri-oci/cri-oci/oci/internal/stub"
)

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
	filter, err := c.runtime.filters.compile(linux.Seccomp)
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
