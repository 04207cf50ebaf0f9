package oci

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"syscall"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/oci/internal/launch"
	"github.com/cri-oci/cri-oci/oci/internal/stub"
)

// Start runs the program, and returns once execve has succeeded or failed.
// A container that is not in the state "created", or has no process, is left alone.
// One that fails to start is stopped. If a hook is the cause and the Runtime has no Parent,
// only its record is left for Delete.
func (c *Container) Start(ctx context.Context) error {
	unlock, err := c.lock()
	if err != nil {
		return err
	}
	defer unlock()
	if c.record.Draft.Repeatable && c.expect(specs.StateRunning) == nil {
		return c.startAgain(ctx)
	}
	if err := c.expect(specs.StateCreated); err != nil {
		return err
	}
	if c.record.NoProcess {
		return errkind.Invalid.Errorf("the configuration has no process to start")
	}
	if err = c.openGate(ctx); err == nil {
		unlock() // a poststart hook may use the container as anybody may
		err = c.runHooks(ctx, specs.StateRunning, insidePoststart, poststart)
	}
	if err != nil && c.Signal(syscall.SIGKILL) == nil {
		_ = c.record.Process.Wait(ctx) // so that the state is "stopped" when Start returns
	}
	// A daemon first records the failure, which no poststop hook may delay, and then calls Delete.
	if _, ok := errors.AsType[hookFailure](err); ok && !c.runtime.longLived {
		unlock()
		return errors.Join(err, c.abandon(ctx))
	}
	return err
}

// openGate lets the first process go on from where [creation.holdAtGate] left it.
func (c *Container) openGate(ctx context.Context) error {
	if c.record.Unrunnable != "" {
		return launch.Unrunnable(errors.New(c.record.Unrunnable))
	}
	if c.record.SpecVersion.runsPrestartAtStart() {
		if err := c.runHooks(ctx, specs.StateCreated, prestart); err != nil {
			return err
		}
	}
	if err := c.runHooks(ctx, specs.StateCreated, startContainer); err != nil {
		return err
	}
	further, err := c.holdAll(ctx, c.record.Draft.Processes)
	if err != nil {
		return err
	}
	defer further.close()
	err = stub.Release(ctx, c.dir, gateFile, c.sendListener(ctx, c.record.Process.PID, specs.StateCreated))
	if err != nil {
		return launch.Explain(err, c.record.Program)
	}
	return errors.Join(os.Remove(filepath.Join(c.dir, gateFile)), further.start(ctx))
}
