package oci

import (
	"context"
	"path"
	"slices"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/cgroup"
	"github.com/cri-oci/cri-oci/oci/internal/rootfs"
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

// withDefaultDevices denies all devices that neither resources nor the defaults allow.
func withDefaultDevices(resources *specs.LinuxResources) *specs.LinuxResources {
	var all specs.LinuxResources
	if resources != nil {
		all = *resources
	}
	all.Devices = slices.Concat([]specs.LinuxDeviceCgroup{{Access: "rwm"}}, all.Devices)
	allow := func(major int64, minor *int64) {
		all.Devices = append(all.Devices, specs.LinuxDeviceCgroup{Allow: true, Type: "c", Major: &major, Minor: minor, Access: "rwm"})
	}
	for _, device := range rootfs.DefaultDevices {
		allow(device.Major, &device.Minor)
	}
	allow(5, new(int64(2)))    // /dev/ptmx
	allow(136, nil)            // /dev/pts/*
	allow(10, new(int64(200))) // /dev/net/tun, which VPN images make for themselves
	// Making a node is harmless where it cannot be opened, and package managers do it.
	all.Devices = append(all.Devices, specs.LinuxDeviceCgroup{Allow: true, Type: "c", Access: "m"}, specs.LinuxDeviceCgroup{Allow: true, Type: "b", Access: "m"})
	return &all
}

func isCgroupMount(m specs.Mount) bool {
	return m.Type == "cgroup" && !slices.Contains(m.Options, "bind") && !slices.Contains(m.Options, "rbind")
}

// expandCgroupMounts replaces each mount of the type "cgroup" with the host's layout: on v2 the
// one hierarchy, and else a tmpfs that shows the container's own group in each.
func (c *Container) expandCgroupMounts(mounts []specs.Mount, ownNamespace, mapped bool) (expanded []specs.Mount, links []rootfs.Link) {
	for _, m := range mounts {
		bind := func(dir cgroup.Dir) specs.Mount {
			return specs.Mount{Destination: path.Join(m.Destination, dir.Name), Type: "bind", Source: dir.Path, Options: append(slices.Clone(m.Options), "private")}
		}
		switch {
		case !isCgroupMount(m):
			expanded = append(expanded, m)
		case c.runtime.cgroups.Unified() && mapped && !ownNamespace: // such a stub may not mount one
			expanded = append(expanded, bind(c.cgroup.Dirs()[0]))
		case c.runtime.cgroups.Unified():
			m.Type = "cgroup2"
			expanded = append(expanded, m)
		default:
			expanded = append(expanded, specs.Mount{Destination: m.Destination, Type: "tmpfs", Source: "tmpfs", Options: append(slices.Clone(m.Options), "mode=755")})
			for _, dir := range c.cgroup.Dirs() {
				expanded = append(expanded, bind(dir))
				if names := strings.Split(dir.Name, ","); len(names) > 1 {
					for _, name := range names {
						links = append(links, rootfs.Link{Path: path.Join(m.Destination, name), Target: dir.Name})
					}
				}
			}
		}
	}
	return expanded, links
}

// wantsDelegation reports whether the container is meant to make groups below its own.
func wantsDelegation(mounts []specs.Mount) bool {
	return slices.ContainsFunc(mounts, func(m specs.Mount) bool {
		return isCgroupMount(m) && m.Destination == "/sys/fs/cgroup" && !slices.Contains(m.Options, "ro")
	})
}
