package oci

import (
	"context"
	"crypto/rand"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/testnode"
)

func TestMain(m *testing.M) { testnode.Main(m) }

// thisProcess is a Parent, so that the tests cover what a long-lived runtime does differently.
type thisProcess struct{}

func (thisProcess) Spawn(_ context.Context, program, socket *os.File) error {
	null := must(os.OpenFile(os.DevNull, os.O_RDWR, 0))
	defer null.Close()
	files := []uintptr{null.Fd(), null.Fd(), null.Fd(), socket.Fd(), program.Fd()}
	pid, err := syscall.ForkExec("/proc/self/fd/4", []string{"stub"}, &syscall.ProcAttr{Files: files})
	if err == nil {
		go func() { _, _ = unix.Wait4(pid, nil, 0, nil) }()
	}
	return err
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newRuntime(t testing.TB, longLived bool) *Runtime {
	options := Options{Root: filepath.Join("/run", rand.Text())}
	if longLived {
		options.Parent = thisProcess{}
	}
	r := must(New(options))
	t.Cleanup(func() {
		if left := must(r.List()); len(left) > 0 {
			t.Errorf("containers are left: %v", left)
		}
		check(t, r.Close())
		check(t, os.RemoveAll(options.Root))
	})
	return r
}

// inBothRuntimes runs a test as a command would and as the daemon would.
func inBothRuntimes(t *testing.T, test func(*testing.T, *Runtime)) {
	t.Run("command", func(t *testing.T) { test(t, newRuntime(t, false)) })
	t.Run("daemon", func(t *testing.T) { test(t, newRuntime(t, true)) })
}

// shellBundle returns a bundle of busybox that runs script.
func shellBundle(t testing.TB, script string) *Bundle {
	dir := t.TempDir()
	check(t, os.Chmod(filepath.Dir(dir), 0o755))
	for _, name := range []string{"bin", "etc", "proc", "sys", "dev"} {
		check(t, os.MkdirAll(filepath.Join(dir, "rootfs", name), 0o755))
	}
	check(t, os.WriteFile(filepath.Join(dir, "rootfs/bin/sh"), must(os.ReadFile("/bin/busybox")), 0o755))
	capabilities := []string{"CAP_CHOWN", "CAP_KILL"}
	return &Bundle{Dir: dir, Spec: &specs.Spec{
		Version: specs.Version, Root: &specs.Root{Path: "rootfs"}, Hostname: "box",
		Process: &specs.Process{
			Args: []string{"sh", "-c", script}, Cwd: "/", Env: []string{"PATH=/bin"},
			Capabilities: &specs.LinuxCapabilities{Bounding: capabilities, Permitted: capabilities, Effective: capabilities},
		},
		Mounts: []specs.Mount{
			{Destination: "/proc", Type: "proc", Source: "proc", Options: []string{"nosuid", "noexec", "nodev"}},
			{Destination: "/dev", Type: "tmpfs", Source: "tmpfs", Options: []string{"nosuid", "strictatime", "mode=755", "size=65536k"}},
			{Destination: "/dev/pts", Type: "devpts", Source: "devpts", Options: []string{"nosuid", "noexec", "newinstance", "ptmxmode=0666", "mode=0620", "gid=5"}},
			{Destination: "/dev/mqueue", Type: "mqueue", Source: "mqueue"},
			{Destination: "/sys", Type: "sysfs", Source: "sysfs", Options: []string{"nosuid", "noexec", "nodev", "ro"}},
			{Destination: "/sys/fs/cgroup", Type: "cgroup", Source: "cgroup", Options: []string{"nosuid", "noexec", "nodev", "relatime", "ro"}},
		},
		Linux: &specs.Linux{
			Namespaces:    []specs.LinuxNamespace{{Type: "pid"}, {Type: "mount"}, {Type: "uts"}, {Type: "ipc"}, {Type: "network"}},
			MaskedPaths:   []string{"/proc/kcore", "/proc/keys", "/proc/acpi", "/sys/firmware", "/proc/none"},
			ReadonlyPaths: []string{"/proc/sys", "/proc/bus"},
			Seccomp: &specs.LinuxSeccomp{DefaultAction: specs.ActAllow, Syscalls: []specs.LinuxSyscall{
				{Names: []string{"swapon"}, Action: specs.ActErrno},
			}},
		},
	}}
}

func mapUsers(spec *specs.Spec) {
	mapping := []specs.LinuxIDMapping{{HostID: 100000, Size: 65536}}
	spec.Linux.UIDMappings, spec.Linux.GIDMappings = mapping, mapping
	spec.Linux.Namespaces = append(spec.Linux.Namespaces, specs.LinuxNamespace{Type: "user"})
}

// create makes a container that is deleted with the test. Its output ends when it does.
func create(t testing.TB, r *Runtime, b *Bundle, o CreateOptions) (c *Container, output func() string) {
	t.Helper()
	o.Stdio, output = capture(t, o.Stdio)
	defer o.Stdio.Stdout.Close()
	c, err := r.Create(t.Context(), rand.Text(), b, o)
	check(t, err)
	t.Cleanup(func() {
		check(t, c.Delete(t.Context()))
		reap(c.Process())
	})
	return c, output
}

func capture(t testing.TB, stdio Stdio) (Stdio, func() string) {
	reader, writer, err := os.Pipe()
	check(t, err)
	stdio.Stdout, stdio.Stderr = writer, writer
	return stdio, func() string {
		defer reader.Close()
		return strings.TrimSpace(string(must(io.ReadAll(reader))))
	}
}

func reap(p Process) (status unix.WaitStatus) {
	_, _ = unix.Wait4(p.PID, &status, 0, nil) // an earlier call may have reaped it
	return status
}

func run(t testing.TB, r *Runtime, b *Bundle, o CreateOptions) string {
	t.Helper()
	c, output := create(t, r, b, o)
	check(t, c.Start(t.Context()))
	return output()
}

// execIn runs a script in c, and returns its output.
func execIn(t testing.TB, c *Container, script string) string {
	t.Helper()
	stdio, output := capture(t, Stdio{})
	e, err := c.Exec(t.Context(), &specs.Process{Args: []string{"/bin/sh", "-c", script}, Cwd: "/"}, stdio)
	check(t, err)
	check(t, stdio.Stdout.Close())
	check(t, e.Start(t.Context()))
	text := output()
	reap(e.Process)
	check(t, e.Close())
	return text
}

func want[T comparable](t testing.TB, what string, got, wanted T) {
	t.Helper()
	if got != wanted {
		t.Errorf("%s is %#v, want %#v", what, got, wanted)
	}
}

func wantError(t testing.TB, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got error %v, want one with %q", err, text)
	}
}
