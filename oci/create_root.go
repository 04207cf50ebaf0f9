package oci

import (
	"context"
	"os"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/oci/internal/namespace"
	"github.com/cri-oci/cri-oci/oci/internal/rootfs"
)

func (c *creation) rootPath() string { return rootfs.InBundle(c.record.Bundle, c.config.Root.Path) }

// chooseBase decides what the container's mount namespace starts from. The empty one is fastest,
// but hooks expect the host's files there, and a user namespace may mount /proc and /sys only
// where it already sees one of each.
func (c *creation) chooseBase() (err error) {
	if c.Root == nil {
		if info, err := os.Stat(c.rootPath()); err != nil || !info.IsDir() {
			return errkind.Invalid.Errorf("root.path: %s does not exist, or is not a folder", c.rootPath())
		}
	}
	switch {
	case !c.namespaces.Has(specs.MountNamespace):
		c.base = rootfs.Host
		c.record.HostMount, err = newHostMount(c.rootPath())
	case c.runtime.longLived && c.namespaces.Creates(specs.MountNamespace) &&
		!c.namespaces.Has(specs.UserNamespace) && !c.NoPivot && !c.hasCreationHooks():
		c.base = rootfs.Empty
	default:
		c.base = rootfs.HostCopy
	}
	return err
}

func (c *creation) hasCreationHooks() bool {
	hooks := c.record.Hooks
	return len(prestart.in(hooks))+len(createRuntime.in(hooks))+len(createContainer.in(hooks)) > 0
}

func (c *creation) planRoot() {
	mapped := c.namespaces.Has(specs.UserNamespace)
	mounts, links := c.expandCgroupMounts(c.config.Mounts, c.namespaces.Has(specs.CgroupNamespace), mapped)
	c.plan = rootfs.NewPlan(rootfs.Config{
		Spec: c.config, Bundle: c.record.Bundle, Root: c.Root, Base: c.base, Mounts: mounts, Links: links, NoPivot: c.NoPivot,
		FixedMountPoints: c.record.Draft.FixedMountPoints,
	})
}

// buildRoot gives the container its file system, and runs the hooks that come before it is sealed.
func (c *creation) buildRoot(ctx context.Context) error {
	c.plan.MakeFileSystems(c.pending)
	made, err := c.stub.Run(ctx, c.pending)
	if err != nil {
		return err
	}
	c.plan.Receive(made)
	if err := c.plan.MapIDs(func(m specs.Mount) (*os.File, error) { return c.mountMapping(ctx, m) }); err != nil {
		return err
	}
	site, err := c.site(ctx)
	if err != nil {
		return err
	}
	defer site.Namespace.Close()
	c.root, c.launch.Terminal, err = c.plan.Build(site)
	return err
}

func (c *creation) site(ctx context.Context) (site rootfs.Site, err error) {
	if site.Mapped = c.namespaces.Has(specs.UserNamespace); site.Mapped {
		if c.ids, err = namespace.ReadIDs(c.stub.PID()); err != nil {
			return site, err
		}
		if site.UID, site.GID, err = c.ids.OnHost(0, 0); err != nil {
			return site, err
		}
	}
	if err := c.delegateCgroup(); err != nil {
		return site, err
	}
	if c.Root != nil && c.base != rootfs.Empty {
		if err := os.MkdirAll(c.rootPath(), 0o755); err != nil {
			return site, err
		}
	}
	if c.hasCreationHooks() || len(c.linux.NetDevices) > 0 {
		site.BeforePivot = func() error { return c.beforePivot(ctx) }
	}
	site.Namespace, err = os.Open(namespace.Path(c.stub.PID(), specs.MountNamespace))
	return site, err
}

// mountMapping returns the user namespace whose mappings an ID-mapped mount is to have.
func (c *creation) mountMapping(ctx context.Context, m specs.Mount) (*os.File, error) {
	pid := c.stub.PID()
	if len(m.UIDMappings) > 0 {
		holder, err := c.runtime.nursery.Fork(ctx, unix.CLONE_NEWUSER, nil)
		if err != nil {
			return nil, err
		}
		defer holder.Kill()
		pid = holder.PID()
		if err := namespace.MapIDs(pid, m.UIDMappings, m.GIDMappings); err != nil {
			return nil, err
		}
	}
	return os.Open(namespace.Path(pid, specs.UserNamespace))
}

func (c *creation) beforePivot(ctx context.Context) (err error) {
	if len(c.linux.NetDevices) > 0 {
		if c.settleDevices, err = namespace.MoveDevices(c.stub.PID(), c.linux.NetDevices); err != nil {
			return err
		}
	}
	stat, err := statProcess(c.stub.PID())
	if err != nil {
		return err
	}
	c.record.Process, c.reachedHooks = stat.Process, true
	if c.record.SpecVersion.runsPrestartAtStart() {
		return c.runHooks(ctx, specs.StateCreating, createRuntime, createContainer)
	}
	return c.runHooks(ctx, specs.StateCreating, prestart, createRuntime, createContainer)
}
