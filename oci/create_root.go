package oci

import (
	"context"
	"errors"
	"fmt"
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
	kinds := []hookKind{prestart, createRuntime, createContainer}
	if c.record.SpecVersion.runsPrestartAtStart() {
		kinds = kinds[1:]
	}
	for _, kind := range kinds {
		if err := c.runHooks(ctx, kind, specs.StateCreating); err != nil {
			return err
		}
	}
	return nil
}

// hostMount is a folder that a container without a mount namespace mounts its root on.
type hostMount struct {
	Path  string `json:"path"`
	Below uint64 `json:"below"` // the ID of the mount that held the folder before
}

func newHostMount(path string) (hostMount, error) {
	id, err := mountID(path)
	return hostMount{path, id}, err
}

func mountID(path string) (uint64, error) {
	var info unix.Statx_t
	if err := unix.Statx(unix.AT_FDCWD, path, 0, unix.STATX_MNT_ID, &info); err != nil {
		return 0, &os.PathError{Op: "statx", Path: path, Err: err}
	}
	return info.Mnt_id, nil
}

// remove unmounts the container's root with all below it, and never what was there before.
func (m hostMount) remove() error {
	if m.Path == "" {
		return nil
	}
	if id, err := mountID(m.Path); err != nil || id == m.Below {
		return nil //nolint:nilerr // a folder that is gone has no mount
	}
	// The first call keeps the unmount of a shared volume's mounts from spreading to their source.
	err := errors.Join(unix.Mount("", m.Path, "", unix.MS_SLAVE|unix.MS_REC, ""), unix.Unmount(m.Path, unix.MNT_DETACH))
	if err != nil && !errors.Is(err, unix.EINVAL) {
		return fmt.Errorf("unmount %s: %w", m.Path, err)
	}
	return nil
}
