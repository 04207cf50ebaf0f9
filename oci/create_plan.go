package oci

import (
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"github.com/opencontainers/runtime-spec/specs-go"
	"github.com/opencontainers/selinux/go-selinux"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/problems"
	"github.com/cri-oci/cri-oci/oci/internal/launch"
	"github.com/cri-oci/cri-oci/oci/internal/namespace"
	"github.com/cri-oci/cri-oci/oci/internal/rdt"
)

// newCreation refuses all that it can before anything is made.
func (r *Runtime) newCreation(id string, b *Bundle, o CreateOptions) (*creation, error) {
	spec, linux := b.Spec, linuxOf(b.Spec)
	if err := errors.Join(checkID(id), findProblems(spec).Err(), b.Draft.Validate()); err != nil {
		return nil, err
	}
	filter, err := r.filters.compile(linux.Seccomp)
	if err != nil {
		return nil, err
	}
	process := spec.Process
	if process == nil {
		process = &specs.Process{Cwd: "/"} // it waits as nothing in particular, and cannot be started
	}
	if err := r.checkHost(process, linux); err != nil {
		return nil, err
	}
	c := &creation{Container: &Container{runtime: r, id: id, dir: filepath.Join(r.root, id)}, CreateOptions: o, config: spec, linux: linux}
	c.spec.Store(spec)
	if c.namespaces, err = namespace.Open(linux.Namespaces); err != nil {
		return nil, err
	}
	var leaks problems.List
	checkIsolation(&leaks, spec, c.namespaces.Has) // again, for a path may name the host's namespace
	if err := errors.Join(leaks.Err(), c.describe(b)); err != nil {
		c.namespaces.Close()
		return nil, err
	}
	c.launch = &launch.Launch{
		Process: process, Linux: linux, Filter: filter, Keyring: c.record.Keyring,
		Files: o.Stdio.files(), DieWithParent: o.DieWithParent, Warn: r.warn,
		OutputOnly: b.Draft.lendsTerminal(),
	}
	return c, nil
}

func (r *Runtime) checkHost(process *specs.Process, linux *specs.Linux) error {
	if linux.MountLabel != "" && !selinux.GetEnabled() {
		return errkind.Unsupported.Errorf("linux.mountLabel: SELinux is not enabled on this host")
	}
	return errors.Join(r.cgroups.Check(linux.Resources), rdt.Check(linux.IntelRdt), launch.CheckHost(process))
}

// describe fills in the record with all that the creation is about to acquire.
func (c *creation) describe(b *Bundle) error {
	dir, err := filepath.Abs(b.Dir)
	if err != nil {
		return err
	}
	creator, err := self()
	if err != nil {
		return err
	}
	version, _ := parseSpecVersion(c.config.Version)
	c.record = record{
		Version: recordVersion, SpecVersion: version, Bundle: dir, Created: time.Now().UTC(), Annotations: c.config.Annotations,
		Creator: creator.Process, Driver: c.runtime.driver, CgroupsPath: c.linux.CgroupsPath,
		Namespaces: c.namespaces.Flags(), OwnsPIDs: c.namespaces.Creates(specs.PIDNamespace),
		NoProcess: c.config.Process == nil, RawEnv: rawEnv(c.config.Process),
		Hooks: c.config.Hooks, IntelRdt: c.linux.IntelRdt, Draft: b.Draft,
	}
	if c.record.CgroupsPath == "" {
		c.record.CgroupsPath = c.record.Driver.Path("", c.id)
	}
	if !c.NoNewKeyring {
		c.record.Keyring = "_ses." + c.id
	}
	if err := c.chooseBase(); err != nil {
		return err
	}
	if c.cgroup, err = c.runtime.cgroups.Group(c.record.Driver, c.record.CgroupsPath); err != nil {
		return fmt.Errorf("linux.cgroupsPath: %w", err)
	}
	return nil
}
