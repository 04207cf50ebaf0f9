// Package oci_test drives the container commands through the binary, and looks
// at the result from inside real containers. docs/conformance.md says which
// requirement each test stands for.
package oci_test

import (
	"archive/tar"
	"bytes"
	"context"
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/testnode"
	"github.com/cri-oci/cri-oci/test/internal/images"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/leak"
	"github.com/cri-oci/cri-oci/test/internal/rig"
	"github.com/cri-oci/cri-oci/test/internal/tools"
)

func TestMain(m *testing.M) { testnode.Main(m) }

// patience bounds one command.
func patience() time.Duration {
	if testnode.InVM() {
		return 4 * time.Minute
	}
	return time.Minute
}

// newCommand returns a command that does not outlive the test.
func newCommand(t *testing.T, args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(context.Background(), patience())
	cmd := exec.CommandContext(ctx, args[0], args[1:]...)
	t.Cleanup(func() {
		cancel()
		_ = cmd.Wait() // Mostly it has been waited for.
	})
	return cmd
}

// A bundle is a busybox root file system with the configuration of `cri-oci spec`,
// and the one container that is made from it. Each command that creates the
// container first saves spec. When the test ends, the container is deleted and
// the node is checked for leaks, so these tests do not run in parallel.
type bundle struct {
	t      *testing.T
	id     string
	dir    string
	root   string // the runtime's state
	spec   *specs.Spec
	before leak.Snapshot
}

// newBundle returns a bundle that runs script in a shell, with no terminal.
func newBundle(t *testing.T, script string) *bundle {
	t.Helper()
	id := make([]byte, 16) // The leak check knows a container's cgroups by 32 hexadecimal digits.
	_, _ = rand.Read(id)   // It never fails.
	b := &bundle{t: t, id: hex.EncodeToString(id), dir: openDir(t), root: t.TempDir()}
	must(t, exec.Command("cp", "-al", get(busyboxRoot())(t), b.path("rootfs")).Run())
	must(t, json.Unmarshal(get(defaultConfig())(t), &b.spec))
	b.spec.Process.Terminal = false
	b.spec.Process.Args = []string{"sh", "-c", script}

	b.before = get(leak.Take(nil))(t)
	t.Cleanup(func() {
		b.ok("delete", "--force", b.id)
		if !t.Failed() {
			b.wantNothingLeft()
		}
	})
	return b
}

// openDir returns a folder that the users of any container may enter.
func openDir(t *testing.T) string {
	dir := get(os.MkdirTemp("", "bundle"))(t)
	t.Cleanup(func() { must(t, os.RemoveAll(dir)) })
	must(t, os.Chmod(dir, 0o755))
	return dir
}

var defaultConfig = sync.OnceValues(func() ([]byte, error) {
	binary, err := tools.Binary()
	if err != nil {
		return nil, err
	}
	if out, err := exec.Command(binary, "spec", "--bundle", os.TempDir()).CombinedOutput(); err != nil {
		return nil, fmt.Errorf("spec: %w: %s", err, out)
	}
	return os.ReadFile(filepath.Join(os.TempDir(), "config.json"))
})

// busyboxRoot is copied by hard links: replace a file in a copy, never write to it.
var busyboxRoot = sync.OnceValues(func() (string, error) {
	root := filepath.Join(os.TempDir(), "busybox")
	files, err := images.BusyboxFiles()
	err = errors.Join(err, os.Mkdir(root, 0o755))
	for _, f := range files {
		switch path := filepath.Join(root, f.Name); f.Typeflag {
		case tar.TypeDir:
			err = errors.Join(err, os.Mkdir(path, 0o755), os.Chmod(path, f.FileInfo().Mode()))
		case tar.TypeLink:
			if name := filepath.Base(path); slices.Contains(applets, name) {
				err = errors.Join(err, os.Link(filepath.Join(root, f.Linkname), path))
			}
		default:
			err = errors.Join(err, os.WriteFile(path, f.Data, f.FileInfo().Mode()))
		}
	}
	return root, err
})

// applets are those that tests name as a program. The shell finds the others by itself.
var applets = []string{"cat", "echo", "env", "id", "ls", "sh", "sleep", "true"}

func (b *bundle) path(names ...string) string {
	return filepath.Join(append([]string{b.dir}, names...)...)
}

// write replaces a file below the bundle, and returns its path.
func (b *bundle) write(name, text string) string {
	b.t.Helper()
	path := b.path(name)
	must(b.t, errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.RemoveAll(path), os.WriteFile(path, []byte(text), 0o755)))
	return path
}

func (b *bundle) save() {
	b.t.Helper()
	b.write("config.json", string(get(json.Marshal(b.spec))(b.t)))
}

func (b *bundle) mount(m ...specs.Mount) { b.spec.Mounts = append(b.spec.Mounts, m...) }

// share makes the host's folder dir appear at destination.
func (b *bundle) share(dir, destination string, options ...string) {
	b.mount(specs.Mount{Source: dir, Destination: destination, Options: append([]string{"rbind"}, options...)})
}

func (b *bundle) grant(capabilities ...string) {
	c := b.spec.Process.Capabilities
	c.Bounding = append(c.Bounding, capabilities...)
	c.Permitted, c.Effective = c.Bounding, c.Bounding
}

// namespace adds or replaces a namespace; an empty path asks for a new one.
func (b *bundle) namespace(kind specs.LinuxNamespaceType, path string) {
	b.inherit(kind)
	b.spec.Linux.Namespaces = append(b.spec.Linux.Namespaces, specs.LinuxNamespace{Type: kind, Path: path})
}

func (b *bundle) inherit(kind specs.LinuxNamespaceType) {
	b.spec.Linux.Namespaces = slices.DeleteFunc(b.spec.Linux.Namespaces, func(n specs.LinuxNamespace) bool { return n.Type == kind })
}

// mappedRoot is the host's ID for root in a user namespace.
const mappedRoot = 100000

var idMapping = []specs.LinuxIDMapping{{ContainerID: 0, HostID: mappedRoot, Size: 65536}}

func (b *bundle) userNamespace() {
	b.namespace(specs.UserNamespace, "")
	b.spec.Linux.UIDMappings, b.spec.Linux.GIDMappings = idMapping, idMapping
}

// command returns the runtime with its global flags, in the bundle's folder.
func (b *bundle) command(args ...string) *exec.Cmd {
	global := []string{get(tools.Binary())(b.t), "--root", b.root}
	if kubelet.CgroupDriver() == "systemd" {
		global = append(global, "--systemd-cgroup")
	}
	cmd := newCommand(b.t, append(global, args...)...)
	cmd.Dir = b.dir
	return cmd
}

// A result is how a command ended.
type result struct {
	stdout, stderr string
	code           int
}

// outcome runs cmd with files as its output, which a detached container may keep.
func (b *bundle) outcome(cmd *exec.Cmd) result {
	b.t.Helper()
	stdout, stderr := get(os.CreateTemp(b.dir, "stdout"))(b.t), get(os.CreateTemp(b.dir, "stderr"))(b.t)
	defer stdout.Close()
	defer stderr.Close()
	cmd.Stdout, cmd.Stderr = stdout, stderr
	if err := cmd.Run(); cmd.ProcessState == nil {
		b.t.Fatal(err)
	}
	return result{read(b.t, stdout.Name()), read(b.t, stderr.Name()), cmd.ProcessState.ExitCode()}
}

func (b *bundle) try(args ...string) result {
	b.t.Helper()
	return b.outcome(b.command(args...))
}

// ok runs a command that must succeed, and returns its output.
func (b *bundle) ok(args ...string) string {
	b.t.Helper()
	return b.try(args...).ok(b.t)
}

func (r result) ok(t *testing.T) string {
	t.Helper()
	if r.code != 0 {
		t.Fatalf("exit code %d\nstdout: %s\nstderr: %s", r.code, r.stdout, r.stderr)
	}
	return r.stdout
}

func (r result) wantFailure(t *testing.T, code int, words ...string) {
	t.Helper()
	if r.code != code {
		t.Errorf("exit code %d, want %d\nstdout: %s\nstderr: %s", r.code, code, r.stdout, r.stderr)
	}
	wantContains(t, r.stderr, words...)
}

func (b *bundle) tryRun(flags ...string) result {
	b.t.Helper()
	b.save()
	return b.try(slices.Concat([]string{"run"}, flags, []string{b.id})...)
}

// wantOutput runs the container in the foreground, and compares its lines.
func (b *bundle) wantOutput(lines ...string) {
	b.t.Helper()
	wantLines(b.t, b.tryRun().ok(b.t), lines...)
}

// wantRefusal checks that create fails with the words, and leaves nothing.
func (b *bundle) wantRefusal(words ...string) {
	b.t.Helper()
	b.save()
	b.try("create", b.id).wantFailure(b.t, 1, words...)
	b.wantNothingLeft()
}

func (b *bundle) create(flags ...string) {
	b.t.Helper()
	b.save()
	b.ok(slices.Concat([]string{"create"}, flags, []string{b.id})...)
}

// start runs the container in the background, and returns its first process.
func (b *bundle) start() (pid int) {
	b.t.Helper()
	b.tryRun("--detach").ok(b.t)
	return b.state().Pid
}

// shell runs script in the container, and returns its output.
func (b *bundle) shell(script string, flags ...string) string {
	b.t.Helper()
	return b.ok(slices.Concat([]string{"exec"}, flags, []string{b.id, "sh", "-c", script})...)
}

func (b *bundle) state() (state specs.State) {
	b.t.Helper()
	must(b.t, json.Unmarshal([]byte(b.ok("state", b.id)), &state))
	return state
}

func (b *bundle) pids() (pids []int) {
	b.t.Helper()
	must(b.t, json.Unmarshal([]byte(b.ok("ps", "--format", "json", b.id)), &pids))
	return pids
}

func (b *bundle) waitStatus(want specs.ContainerState) {
	b.t.Helper()
	waitFor(b.t, want, func() specs.ContainerState { return b.state().Status })
}

// waitFile waits until the container has written text to the file at path in its root.
func (b *bundle) waitFile(path, text string) {
	b.t.Helper()
	waitFor(b.t, text, func() string {
		got, _ := os.ReadFile(b.path("rootfs", path)) // It may not exist yet.
		return string(bytes.TrimSpace(got))
	})
}

func (b *bundle) wantNothingLeft() {
	b.t.Helper()
	rig.Eventually(b.t, func() error {
		now, err := leak.Take(nil)
		left := now.Since(b.before)
		for _, entry := range get(os.ReadDir(b.root))(b.t) {
			left = append(left, "state "+entry.Name())
		}
		if len(left) > 0 {
			return fmt.Errorf("left behind:\n%s", strings.Join(left, "\n"))
		}
		return err
	})
}
