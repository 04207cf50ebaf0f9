package oci

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/opencontainers/runtime-spec/specs-go"
	"github.com/opencontainers/selinux/go-selinux"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/failpoint"
	"github.com/cri-oci/cri-oci/internal/problems"
	"github.com/cri-oci/cri-oci/oci/internal/launch"
	"github.com/cri-oci/cri-oci/oci/internal/namespace"
	"github.com/cri-oci/cri-oci/oci/internal/rdt"
	"github.com/cri-oci/cri-oci/oci/internal/rootfs"
	"github.com/cri-oci/cri-oci/oci/internal/stub"
)

// Stdio is a process's descriptors. The caller keeps and closes its own copies, which should be
// in blocking mode. A nil stream is the container's /dev/null. A terminal replaces all three.
// Streams that are pipes or FIFOs are handed to the process's user, so that it can reopen them.
type Stdio struct {
	Stdin, Stdout, Stderr *os.File
	Extra                 []*os.File // descriptors 3 and up
}

func (s Stdio) files() []*os.File { return append([]*os.File{s.Stdin, s.Stdout, s.Stderr}, s.Extra...) }

// CreateOptions are what a bundle does not say.
type CreateOptions struct {
	Stdio Stdio
	// Root is a detached mount that stands in for root.path, which then need not exist.
	Root         *os.File
	NoPivot      bool
	NoNewKeyring bool
	// FailAtStart leaves a missing program for Start to report, as a kubelet expects.
	FailAtStart bool
	// DieWithParent makes SIGKILL the first process's parent-death signal.
	DieWithParent bool
}

// ErrNoProgram marks a process whose program is missing or cannot be executed.
var ErrNoProgram = launch.ErrNoProgram

// creation is a container while it is being made.
type creation struct {
	*Container
	CreateOptions
	config     *specs.Spec
	linux      *specs.Linux
	namespaces *namespace.Set
	launch     *launch.Launch
	base       rootfs.Base

	stub          *stub.Stub
	pending       *stub.Batch // steps that the stub has not been sent yet
	ids           namespace.IDs
	plan          *rootfs.Plan
	root          *os.File
	ownsCgroup    bool
	reachedHooks  bool
	settleDevices func(stay bool) error
}

// Create makes a container whose first process waits just before execve, and needs nobody.
// If it fails it leaves nothing. If this process is killed meanwhile, Load and Delete clean up.
func (r *Runtime) Create(ctx context.Context, id string, b *Bundle, o CreateOptions) (*Container, error) {
	r.nursery.Warm(ctx)
	c, err := r.newCreation(id, b, o)
	if err != nil {
		return nil, err
	}
	defer c.close()
	if err := c.claim(); err != nil {
		return nil, err
	}
	c.planRoot()
	for _, step := range []struct {
		point string
		run   func(context.Context) error
	}{
		{"oci.record", func(context.Context) error { return c.recordIntent(b) }},
		{"oci.precreate", func(ctx context.Context) error { return c.runHooks(ctx, preCreate, specs.StateCreating) }},
		{"oci.cgroup", c.forkInCgroup},
		{"oci.namespaces", c.enterNamespaces},
		{"oci.root", c.buildRoot},
		{"oci.sysctl", c.setSysctls},
		{"oci.hold", c.holdAtGate},
	} {
		if err = failpoint.Pass(step.point); err == nil {
			err = step.run(ctx)
		}
		if err != nil {
			return nil, c.undo(ctx, err)
		}
	}
	c.stub.Detach()
	c.terminal.Store(c.launch.TakeTerminal())
	return c.Container, nil
}

// newCreation refuses all that it can before anything is made.
func (r *Runtime) newCreation(id string, b *Bundle, o CreateOptions) (*creation, error) {
	spec, linux := b.Spec, linuxOf(b.Spec)
	if err := errors.Join(checkID(id), findProblems(spec).Err(), b.Draft.Validate()); err != nil {
		return nil, err
	}
	filter, err := r.filter(linux.Seccomp)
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
	c := &creation{CreateOptions: o, config: spec, linux: linux}
	if c.namespaces, err = namespace.Open(linux.Namespaces); err != nil {
		return nil, err
	}
	c.Container = &Container{runtime: r, id: id, dir: filepath.Join(r.root, id)}
	c.spec.Store(spec)
	var leaks problems.List
	checkIsolation(&leaks, spec, c.namespaces.Has) // again, for a path may name the host's namespace
	if err := errors.Join(leaks.Err(), c.describe(b)); err != nil {
		c.namespaces.Close()
		return nil, err
	}
	c.record.RawEnv = rawEnv(process)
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
	self, err := statProcess(os.Getpid())
	if err != nil {
		return err
	}
	version, _ := parseSpecVersion(c.config.Version)
	c.record = record{
		Version: recordVersion, SpecVersion: version, Bundle: dir, Created: time.Now().UTC(), Annotations: c.config.Annotations,
		Creator: self.Process, Driver: c.runtime.driver, CgroupsPath: c.linux.CgroupsPath,
		Namespaces: c.namespaces.Flags(), OwnsPIDs: c.namespaces.Creates(specs.PIDNamespace),
		NoProcess: c.config.Process == nil, Hooks: c.config.Hooks, IntelRdt: c.linux.IntelRdt, Draft: b.Draft,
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

// claim takes the ID.
func (c *creation) claim() error {
	err := os.Mkdir(c.dir, 0o700)
	if errors.Is(err, fs.ErrNotExist) {
		if err = os.MkdirAll(c.runtime.root, 0o700); err == nil {
			err = os.Mkdir(c.dir, 0o700)
		}
	}
	if errors.Is(err, fs.ErrExist) {
		return errkind.Exists.Errorf("container %s already exists", c.id)
	}
	return err
}

func (c *creation) recordIntent(b *Bundle) error {
	encoded, err := b.encode()
	if err != nil {
		return err
	}
	if err := c.record.save(c.dir); err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(c.dir, configFile), encoded, 0o600)
}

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

// undo takes back a creation that has failed with cause, whatever has become of its context.
func (c *creation) undo(ctx context.Context, cause error) error {
	if errors.Is(cause, stub.ErrGone) && c.ownsCgroup {
		if kills, _ := c.cgroup.OOMKills(); kills > 0 {
			cause = errkind.Exhausted.Errorf("the memory limit is too low: the container was OOM-killed while it was being set up")
		}
	}
	var err error
	if c.settleDevices != nil {
		err, c.settleDevices = c.settleDevices(false), nil
	}
	if c.stub != nil {
		c.stub.Kill()
	}
	if !c.ownsCgroup {
		c.cgroup = nil
	}
	if !c.reachedHooks {
		c.record.Hooks = nil
	}
	if err = errors.Join(err, c.destroy(ctx)); err != nil {
		return fmt.Errorf("%w (and cleaning up: %w)", cause, err)
	}
	return cause
}

func (c *creation) close() {
	if c.settleDevices != nil {
		_ = c.settleDevices(true) // it only closes descriptors
	}
	if c.plan != nil {
		c.plan.Close()
	}
	c.pending.Release()
	c.launch.Close()
	c.namespaces.Close()
}
