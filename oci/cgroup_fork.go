package oci

import (
	"context"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/cgroup"
	"github.com/cri-oci/cri-oci/oci/internal/stub"
)

// forkInNew creates a group and returns a stub with the steps that put it there.
// Once made is true the group is the caller's to destroy, whatever the error.
func (r *Runtime) forkInNew(ctx context.Context, group *cgroup.Group, resources *specs.LinuxResources, flags int) (s *stub.Stub, b *stub.Batch, made bool, err error) {
	if r.driver != cgroup.Systemd {
		if err := group.Create(ctx, resources, 0); err != nil {
			return nil, nil, false, err
		}
		b = new(stub.Batch)
		s, err = r.forkIn(ctx, group, flags, b)
		return s, b, true, err
	}
	// systemd makes a scope only around a process.
	if s, err = r.nursery.Fork(ctx, flags, nil); err != nil {
		return nil, nil, false, err
	}
	if err := group.Create(ctx, resources, s.PID()); err != nil {
		s.Kill()
		return nil, nil, false, err
	}
	return s, new(stub.Batch), true, nil
}

// forkIn returns a stub that is born in the group on cgroup v2, and adds to b the steps by
// which it joins on v1. Neither takes the machine-wide lock that moving another process does.
func (r *Runtime) forkIn(ctx context.Context, group *cgroup.Group, flags int, b *stub.Batch) (*stub.Stub, error) {
	entry, err := group.Entry()
	if err != nil {
		return nil, err
	}
	s, err := r.nursery.Fork(ctx, flags, entry.Dir)
	if err != nil {
		_ = entry.Close()
		return nil, err
	}
	for _, tasks := range entry.Tasks {
		fd := b.Import(tasks)
		b.Call("join the cgroup", unix.SYS_WRITE, fd, b.String("0"), stub.Int(1))
		b.Close(fd)
	}
	b.Own(entry)
	return s, nil
}
