package oci

import (
	"context"
	"errors"
	"os"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/oci/internal/namespace"
	"github.com/cri-oci/cri-oci/oci/internal/rdt"
	"github.com/cri-oci/cri-oci/oci/internal/rootfs"
	"github.com/cri-oci/cri-oci/oci/internal/stub"
)

func (c *creation) forkInCgroup(ctx context.Context) (err error) {
	c.stub, c.pending, c.ownsCgroup, err = c.runtime.forkInNew(ctx, c.cgroup, withDefaultDevices(c.linux.Resources), c.namespaces.BirthFlags())
	return err
}

func (c *creation) enterNamespaces(ctx context.Context) (err error) {
	settings := namespace.Settings{
		UIDMappings: c.linux.UIDMappings, GIDMappings: c.linux.GIDMappings, TimeOffsets: c.linux.TimeOffsets,
		Hostname: c.config.Hostname, Domainname: c.config.Domainname,
	}
	if c.base == rootfs.Empty {
		if settings.Template, err = c.runtime.emptyMounts(); err != nil {
			return err
		}
	}
	c.launch.Prepare(c.pending)
	if c.pending, err = c.namespaces.Enter(ctx, c.stub, c.pending, settings); err != nil {
		return err
	}
	return rdt.Join(c.id, c.linux.IntelRdt, c.stub.PID())
}

// setSysctls comes after the hooks, which may have made the network devices that it names.
func (c *creation) setSysctls(ctx context.Context) error {
	if len(c.linux.Sysctl) == 0 {
		return nil
	}
	var joined []specs.LinuxNamespace
	for _, ns := range c.linux.Namespaces {
		joined = append(joined, specs.LinuxNamespace{Type: ns.Type, Path: namespace.Path(c.stub.PID(), ns.Type)})
	}
	return c.runtime.Sysctl(ctx, joined, c.linux.Sysctl)
}

// holdAtGate loads the stub's last batch, which it holds until somebody connects to its socket.
func (c *creation) holdAtGate(ctx context.Context) error {
	err := c.launch.Resolve(c.root, c.ids)
	if errors.Is(err, ErrNoProgram) && (c.FailAtStart || c.config.Process == nil) {
		c.record.Unrunnable, err = err.Error(), nil
	}
	if err != nil {
		return err
	}
	if err := c.launch.Schedule(c.stub.PID()); err != nil {
		return err
	}
	gate, err := stub.NewGate(c.dir, gateFile)
	if err != nil {
		return err
	}
	defer gate.Close()
	// From this batch on the stub outlives this process, so it is recorded first.
	if err := c.recordProcess(); err != nil {
		return err
	}
	var b stub.Batch
	if c.plan.NeedsChroot() {
		chroot(&b, c.root)
	}
	listener := b.Import(gate)
	c.launch.Confine(&b, listener)
	c.launch.Execute(&b, func() { b.AwaitRelease(listener) })
	_, err = c.stub.Load(ctx, &b)
	return err
}

func (c *creation) recordProcess() error {
	stat, err := statProcess(c.stub.PID())
	if err != nil {
		return stub.ErrGone
	}
	c.record.Creator, c.record.Process, c.record.Program = Process{}, stat.Process, c.launch.Program
	return c.record.save(c.dir)
}

func chroot(b *stub.Batch, root *os.File) {
	fd := b.Import(root)
	b.Call("enter the root file system", unix.SYS_FCHDIR, fd)
	b.Call("change the root", unix.SYS_CHROOT, b.String("."))
	b.Close(fd)
}
