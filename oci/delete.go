package oci

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"syscall"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/failpoint"
	"github.com/cri-oci/cri-oci/oci/internal/rdt"
)

// Delete kills whatever still runs, undoes Create and runs the poststop hooks. It can be
// repeated, and ignores the end of ctx. To refuse a running container is the caller's policy.
func (c *Container) Delete(ctx context.Context) error {
	// A start that hangs holds the lock until its process is gone.
	_ = c.record.Process.Signal(syscall.SIGKILL)
	return c.unlessGone(func() error { return c.destroy(ctx) })
}

// unlessGone runs a teardown under the container's lock, if nobody has deleted the container first.
func (c *Container) unlessGone(tearDown func() error) error {
	unlock, err := c.lock()
	if errors.Is(err, errkind.NotFound) {
		return nil
	}
	if err != nil {
		return err
	}
	defer unlock()
	return tearDown()
}

// destroy is the one teardown, of a whole container or of any part of one.
// The record goes last, so that a teardown that is cut short can be done again.
func (c *Container) destroy(ctx context.Context) error {
	if _, err := os.Lstat(filepath.Join(c.dir, releasedFile)); err != nil {
		if err := c.release(ctx); err != nil {
			return err
		}
	}
	return os.RemoveAll(c.dir)
}

// abandon tears down a container whose hook has failed in Start, as the specification demands.
// It keeps the record, since an engine goes on to ask for the state and to call Delete.
func (c *Container) abandon(ctx context.Context) error {
	return c.unlessGone(func() error {
		if err := c.release(ctx); err != nil {
			return err
		}
		return os.WriteFile(filepath.Join(c.dir, releasedFile), nil, 0o600)
	})
}

// release undoes all of a creation but its folder, and runs the poststop hooks.
func (c *Container) release(ctx context.Context) error {
	if terminal := c.TakeTerminal(); terminal != nil {
		_ = terminal.Close()
	}
	if c.cgroup != nil {
		if err := c.cgroup.Destroy(); err != nil {
			return err
		}
	}
	if err := errors.Join(failpoint.Pass("oci.delete"), rdt.Leave(c.id, c.record.IntelRdt), c.record.HostMount.remove()); err != nil {
		return err
	}
	return c.runHooks(context.WithoutCancel(ctx), specs.StateStopped, poststop)
}
