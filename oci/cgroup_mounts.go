package oci

import (
	"path"
	"slices"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/cgroup"
	"github.com/cri-oci/cri-oci/oci/internal/rootfs"
)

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

func (c *creation) delegateCgroup() error {
	if !c.namespaces.Creates(specs.CgroupNamespace) || !wantsDelegation(c.config.Mounts) {
		return nil
	}
	user := c.launch.Process.User
	uid, gid, err := c.ids.OnHost(user.UID, user.GID)
	if err != nil || uid == 0 {
		return err
	}
	return c.cgroup.Delegate(uid, gid)
}
