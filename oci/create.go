package oci

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/failpoint"
	"github.com/cri-oci/cri-oci/oci/internal/launch"
	"github.com/cri-oci/cri-oci/oci/internal/namespace"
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

	// What earlier steps leave for later ones, and for undo.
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
		{"oci.precreate", func(ctx context.Context) error { return c.runHooks(ctx, specs.StateCreating, preCreate) }},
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

// claim takes the ID, by making its folder.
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
