package oci

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/oci/internal/namespace"
	"github.com/cri-oci/cri-oci/oci/internal/rootfs"
	"github.com/cri-oci/cri-oci/oci/internal/stub"
)

// runInside runs a hook in the container's namespaces, under a stub that reports how it ended.
func (c *Container) runInside(ctx context.Context, kind hookKind, hook specs.Hook, stdio Stdio) (status syscall.WaitStatus, err error) {
	e := &Exec{container: c}
	defer func() {
		if err != nil && e.cgroup != nil {
			_ = e.Kill(ctx) // the container is about to go, and takes what this misses
		}
		err = errors.Join(err, e.Close())
	}()
	spec, err := c.Spec()
	if err != nil {
		return 0, err
	}
	prepare := e.asWorkload
	if kind == createContainer {
		prepare = e.asRuntime
	}
	b, err := prepare(ctx, spec, hook, stdio)
	if err != nil {
		return 0, err
	}
	outcome, err := e.stub.Load(ctx, b)
	if err != nil {
		e.endHook()
	}
	return syscall.WaitStatus(outcome.Value), err
}

// reapTimeout ends the wait for a stub that is frozen, or whose hook the kernel does not let die.
const reapTimeout = 5 * time.Second

// endHook kills a hook, and lets its stub reap it. If both died together, the hook would pass to
// this process or one that waits for it, such as conmon. A PID namespace does not end while it
// holds a zombie, so nobody would see the container stop.
func (e *Exec) endHook() {
	supervisor, err := e.container.FindProcess(e.stub.PID())
	if err != nil {
		return // It has ended.
	}
	for deadline := time.Now().Add(reapTimeout); supervisor.Alive() && time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		pids, _ := e.cgroup.PIDs() // The caller kills what this misses.
		for _, pid := range pids {
			if process, err := e.container.FindProcess(pid); err == nil && process != supervisor {
				_ = process.Signal(syscall.SIGKILL) // It may have ended.
			}
		}
	}
}

// asRuntime returns the batch of a createContainer hook: the host's program, with the runtime's
// privileges, in the folder that is about to become the root.
func (e *Exec) asRuntime(ctx context.Context, spec *specs.Spec, hook specs.Hook, stdio Stdio) (*stub.Batch, error) {
	rec := &e.container.record
	b := new(stub.Batch)
	first, err := rec.Process.Open()
	if err != nil {
		return nil, err
	}
	b.Own(first)
	if err := e.fork(ctx, b); err != nil {
		b.Release()
		return nil, err
	}
	namespace.Follow(b, first, rec.Namespaces)
	b.Call("enter the root file system", unix.SYS_CHDIR, b.String(rootfs.InBundle(rec.Bundle, spec.Root.Path))).Tolerate(unix.EACCES)
	b.Install(stdio.files())
	b.Supervise()
	if hook.Env == nil {
		hook.Env = os.Environ()
	}
	b.Call("exec", unix.SYS_EXECVE, b.String(hook.Path), b.Strings(hook.Args), b.Strings(hook.Env))
	return b, nil
}

// asWorkload returns the batch of a startContainer hook: the container's program, confined as its process is.
func (e *Exec) asWorkload(ctx context.Context, spec *specs.Spec, hook specs.Hook, stdio Stdio) (*stub.Batch, error) {
	p := *spec.Process
	p.Args, p.Terminal, p.ExecCPUAffinity = hook.Args, false, nil
	if len(hook.Env) > 0 {
		p.Env = hook.Env
	}
	b, err := e.confine(ctx, &p, hook.Path, stdio)
	if err != nil {
		return nil, err
	}
	b.OnExport(e.container.sendListener(ctx, e.stub.PID(), specs.StateCreated))
	b.Supervise()
	e.launch.Execute(b, nil)
	return b, nil
}

// innerPID returns a process's ID in its own PID namespace.
func innerPID(pid int) (int, error) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	if err != nil {
		return 0, err
	}
	_, rest, _ := bytes.Cut(status, []byte("\nNSpid:"))
	line, _, _ := strings.Cut(string(rest), "\n")
	return strconv.Atoi(line[strings.LastIndexByte(line, '\t')+1:])
}
