package oci

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"syscall"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/oci/internal/launch"
	"github.com/cri-oci/cri-oci/oci/internal/stub"
)

// Start runs the program, and returns once execve has succeeded or failed.
// A container that is not in the state "created", or has no process, is left alone.
// One that fails to start is stopped.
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
	if err = c.release(ctx); err == nil {
		unlock() // a poststart hook may use the container as anybody may
		if err = c.runHooks(ctx, insidePoststart, specs.StateRunning); err == nil {
			err = c.runHooks(ctx, poststart, specs.StateRunning)
		}
	}
	if err != nil {
		if c.Signal(syscall.SIGKILL) == nil {
			_ = c.record.Process.Wait(ctx) // so that the state is "stopped" when Start returns
		}
	}
	return err
}

func (c *Container) release(ctx context.Context) error {
	if c.record.Unrunnable != "" {
		return launch.Unrunnable(errors.New(c.record.Unrunnable))
	}
	if c.record.SpecVersion.runsPrestartAtStart() {
		if err := c.runHooks(ctx, prestart, specs.StateCreated); err != nil {
			return err
		}
	}
	if err := c.runHooks(ctx, startContainer, specs.StateCreated); err != nil {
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

// sendListener returns a function that gives a process's seccomp listener to the profile's agent.
func (c *Container) sendListener(ctx context.Context, pid int, status specs.ContainerState) func(*os.File) error {
	return func(listener *os.File) error {
		spec, err := c.Spec()
		if err != nil {
			return err
		}
		profile := spec.Linux.Seccomp
		message, err := json.Marshal(specs.ContainerProcessState{
			Version: specs.Version, Fds: []string{specs.SeccompFdName}, Pid: pid,
			Metadata: profile.ListenerMetadata, State: c.stateAs(status),
		})
		if err != nil {
			return err
		}
		agent, err := new(net.Dialer).DialContext(ctx, "unix", profile.ListenerPath)
		if err != nil {
			return errkind.Unavailable.Errorf("reach the seccomp agent: %w", err)
		}
		defer agent.Close()
		n, _, err := agent.(*net.UnixConn).WriteMsgUnix(message, unix.UnixRights(int(listener.Fd())), nil)
		if err == nil && n < len(message) {
			_, err = agent.Write(message[n:])
		}
		if err != nil {
			return fmt.Errorf("send the listener to the seccomp agent: %w", err)
		}
		return nil
	}
}
