package oci

import (
	"context"
	"encoding/json"
	"fmt"
	"os/exec"
	"runtime"
	"syscall"
	"time"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/oci/internal/hookio"
)

// hookKind is a point in the life cycle, by its name in a configuration.
type hookKind string

const (
	prestart        hookKind = "prestart"
	createRuntime   hookKind = "createRuntime"
	createContainer hookKind = "createContainer"
	startContainer  hookKind = "startContainer"
	poststart       hookKind = "poststart"
	poststop        hookKind = "poststop"

	// These two are of a [Draft].
	preCreate       hookKind = "pre-create"
	insidePoststart hookKind = "inside-post-start"
)

var hookKinds = []hookKind{prestart, createRuntime, createContainer, startContainer, poststart, poststop}

func (k hookKind) in(hooks *specs.Hooks) []specs.Hook {
	if hooks == nil {
		return nil
	}
	switch k {
	case prestart:
		return hooks.Prestart //nolint:staticcheck // deprecated, and still required of a runtime
	case createRuntime:
		return hooks.CreateRuntime
	case createContainer:
		return hooks.CreateContainer
	case startContainer:
		return hooks.StartContainer
	case poststart:
		return hooks.Poststart
	case poststop:
		return hooks.Poststop
	}
	return nil
}

func (rec *record) hooks(kind hookKind) []specs.Hook {
	switch kind {
	case preCreate:
		return rec.Draft.PreCreate
	case insidePoststart:
		return rec.Draft.InsidePoststart
	}
	return kind.in(rec.Hooks)
}

// A hookFailure ends the container's life.
type hookFailure struct{ error }

func (f hookFailure) Unwrap() error { return f.error }

// runHooks runs the hooks of those kinds in order. The first failure ends that, unless the
// specification makes it a warning.
func (c *Container) runHooks(ctx context.Context, status specs.ContainerState, kinds ...hookKind) error {
	for _, kind := range kinds {
		for i, hook := range c.record.hooks(kind) {
			if err := c.runHook(ctx, kind, hook, c.stateAs(status)); err != nil {
				err = fmt.Errorf("%s hook %d (%s): %w", kind, i, hook.Path, err)
				if !c.record.forgives(kind) {
					return hookFailure{err}
				}
				c.runtime.warn(err)
			}
		}
	}
	return nil
}

func (rec *record) forgives(kind hookKind) bool {
	afterStart := kind == poststart || kind == insidePoststart
	return kind == poststop || afterStart && rec.SpecVersion.forgivesPoststart()
}

func (c *Container) runHook(ctx context.Context, kind hookKind, hook specs.Hook, state specs.State) (err error) {
	if hook.Timeout != nil {
		timeout := time.Duration(*hook.Timeout) * time.Second
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, timeout, fmt.Errorf("timed out after %v", timeout))
		defer cancel()
	}
	if len(hook.Args) == 0 {
		hook.Args = []string{hook.Path}
	}
	run := runOnHost
	switch kind {
	case createContainer, startContainer, insidePoststart:
		run = func(ctx context.Context, hook specs.Hook, stdio Stdio) (syscall.WaitStatus, error) {
			return c.runInside(ctx, kind, hook, stdio)
		}
		if state.Pid, err = innerPID(state.Pid); err != nil {
			return err
		}
	case poststop:
		state.Pid = 0
	}
	input, err := json.Marshal(state)
	if err != nil {
		return err
	}
	streams, err := hookio.New(input)
	if err != nil {
		return err
	}
	status, err := run(ctx, hook, Stdio{Stdin: streams.Input, Stdout: streams.Output, Stderr: streams.Output})
	if err == nil {
		err = failureOf(status)
	}
	if output := streams.Finish(); err != nil && output != "" {
		return fmt.Errorf("%w: %s", err, output)
	}
	return err
}

// failureOf returns nil for a process that exited with 0.
func failureOf(status syscall.WaitStatus) error {
	switch {
	case status.Signaled():
		return fmt.Errorf("ended by %s", unix.SignalName(status.Signal()))
	case status.ExitStatus() != 0:
		return fmt.Errorf("exit status %d", status.ExitStatus())
	}
	return nil
}

// runOnHost runs a hook in the runtime's namespaces. With no env it has the runtime's.
func runOnHost(ctx context.Context, hook specs.Hook, stdio Stdio) (syscall.WaitStatus, error) {
	cmd := exec.CommandContext(ctx, hook.Path)
	cmd.Args, cmd.Env = hook.Args, hook.Env
	cmd.Stdin, cmd.Stdout, cmd.Stderr = stdio.Stdin, stdio.Stdout, stdio.Stderr
	// A hook that outlived the runtime would lose its timeout, and race with the teardown that
	// undoes its work. The signal comes when the starting thread ends, so this goroutine keeps it.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	err := cmd.Run()
	if err != nil && ctx.Err() != nil {
		return 0, context.Cause(ctx)
	}
	if cmd.ProcessState == nil {
		return 0, err
	}
	return cmd.ProcessState.Sys().(syscall.WaitStatus), nil
}
