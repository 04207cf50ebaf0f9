package oci

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/cgroup"
	"github.com/cri-oci/cri-oci/oci/internal/namespace"
	"github.com/cri-oci/cri-oci/oci/internal/rootfs"
)

// Container is a handle. It holds no descriptor, but for a terminal that was not taken yet.
type Container struct {
	runtime *Runtime
	id, dir string
	record  record
	cgroup  *cgroup.Group

	spec     atomic.Pointer[specs.Spec] // nil until it is needed, in a container that was loaded
	terminal atomic.Pointer[os.File]
	execs    execGroups
}

// Load opens a container, in whatever state. An ID that no container has is errkind.NotFound.
func (r *Runtime) Load(id string) (*Container, error) {
	if err := checkID(id); err != nil {
		return nil, err
	}
	dir := filepath.Join(r.root, id)
	rec, err := readRecord(dir)
	if errors.Is(err, errTorn) {
		r.warn(fmt.Errorf("%w; the container counts as stopped, and has no hooks", err))
	} else if err != nil {
		return nil, err
	}
	c := &Container{runtime: r, id: id, dir: dir, record: rec}
	if rec.CgroupsPath != "" {
		if c.cgroup, err = r.cgroups.Group(rec.Driver, rec.CgroupsPath); err != nil {
			return nil, err
		}
	}
	return c, nil
}

// ID returns the container's ID.
func (c *Container) ID() string { return c.id }

// Created returns when its creation began.
func (c *Container) Created() time.Time { return c.record.Created }

// Spec returns the configuration that it was created with, which must not be changed.
func (c *Container) Spec() (*specs.Spec, error) {
	if spec := c.spec.Load(); spec != nil {
		return spec, nil
	}
	// Encoding may have made the copy larger than the file that passed the limit.
	spec, err := readSpec(filepath.Join(c.dir, configFile), 8*maxConfigSize)
	if err != nil {
		return nil, err
	}
	restoreEnv(spec.Process, c.record.RawEnv)
	if linux := linuxOf(spec); linux.Seccomp != nil && c.runtime.longLived {
		if linux.Seccomp, err = c.runtime.filters.share(linux.Seccomp); err != nil {
			return nil, err
		}
	}
	c.spec.Store(spec)
	return spec, nil
}

// Process returns its first process, whose PID is 0 if creation did not get that far.
func (c *Container) Process() Process { return c.record.Process }

// Cgroup returns its control group, or nil if creation did not get as far as naming one.
func (c *Container) Cgroup() *cgroup.Group { return c.cgroup }

// TakeTerminal hands over the master of the terminal that Create made, once. Else it returns nil.
func (c *Container) TakeTerminal() *os.File { return c.terminal.Swap(nil) }

// OpenRoot returns a detached mount of the container's root file system alone: without its
// volumes, and with the files that they cover.
func (c *Container) OpenRoot() (*os.File, error) {
	mounts, err := os.Open(namespace.Path(c.record.Process.PID, specs.MountNamespace))
	if err != nil {
		return nil, errNotRunning
	}
	defer mounts.Close()
	if !c.record.Process.Alive() { // and so the ID was still its own
		return nil, errNotRunning
	}
	root, err := rootfs.CloneMount(mounts, cmp.Or(c.record.HostMount.Path, "/"))
	if err != nil {
		return nil, fmt.Errorf("open the root file system: %w", err)
	}
	return root, nil
}
