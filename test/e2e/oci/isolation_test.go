package oci_test

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"
)

func TestOnlyStandardStreamsSurviveExecve(t *testing.T) {
	b := newBundle(t, "")
	b.spec.Process.Args = []string{"sleep", "1000"}
	b.save()
	for _, args := range [][]string{
		{"run", "--detach", "--pid-file", "pid", b.id},
		{"exec", "--detach", "--pid-file", "pid", b.id, "sleep", "1000"},
	} {
		cmd := b.command(args...)
		cmd.ExtraFiles = b.files("stray", "another")
		b.outcome(cmd).ok(t)
		wantLines(t, host(t, "ls", "/proc/"+read(t, b.path("pid"))+"/fd"), "0", "1", "2")
	}
}

func TestNullStreamIsTheContainersOwnDevice(t *testing.T) {
	b := newBundle(t, forever)
	b.start()
	b.shell("[ /proc/1/fd/0 -ef /dev/null ] && [ /proc/self/fd/0 -ef /dev/null ]")
}

func TestWorkingFolderIsInsideTheRoot(t *testing.T) {
	b := newBundle(t, "pwd")
	b.spec.Process.Cwd = "/proc/self/fd/3"
	b.save()
	outside := get(os.Open(openDir(t)))(t)
	defer outside.Close()
	cmd := b.command("run", "--preserve-fds", "1", b.id)
	cmd.ExtraFiles = []*os.File{outside}
	b.outcome(cmd).wantFailure(t, 1, "working directory")

	b.spec.Process.Cwd, b.spec.Process.Args[2] = "/", forever
	b.start()
	cmd = b.command("exec", "--preserve-fds", "1", "--cwd", "/proc/self/fd/3", b.id, "true")
	cmd.ExtraFiles = []*os.File{outside}
	b.outcome(cmd).wantFailure(t, 255, "working directory")
}

func TestLinksInTheRootLeadNowhereElse(t *testing.T) {
	b, outside := newBundle(t, "cat /absolute/a/file /climbing/b/file; ls /absolute/fifo"), openDir(t)
	must(t, os.MkdirAll(b.path("rootfs", outside), 0o755))
	must(t, os.Symlink(outside, b.path("rootfs/absolute")))
	must(t, os.Symlink("../../../../../../../.."+outside, b.path("rootfs/climbing")))
	source := b.write("file", "text\n")
	b.share(source, "/absolute/a/file")
	b.share(source, "/climbing/b/file")
	b.spec.Linux.Devices = []specs.LinuxDevice{{Path: "/absolute/fifo", Type: "p"}}
	b.wantOutput("text", "text", "/absolute/fifo")
	want(t, "files made outside the root", len(get(os.ReadDir(outside))(t)), 0)
}

func TestMountTargetStaysInsideWhileAVolumeChanges(t *testing.T) {
	b, volume, outside := newBundle(t, ""), openDir(t), openDir(t)
	must(t, os.Mkdir(volume+"/target", 0o755))
	must(t, os.Symlink(outside, volume+"/link"))
	b.share(volume, "/volume")
	b.mount(specs.Mount{Destination: "/volume/target/new", Type: "tmpfs", Source: "tmpfs"})

	var stop atomic.Bool
	var neighbour sync.WaitGroup
	defer neighbour.Wait()
	defer stop.Store(true)
	neighbour.Go(func() {
		for !stop.Load() {
			_ = unix.Renameat2(unix.AT_FDCWD, volume+"/target", unix.AT_FDCWD, volume+"/link", unix.RENAME_EXCHANGE) // It may be busy.
		}
	})
	for range 20 {
		b.tryRun() // It may run, or be refused.
	}
	want(t, "files made outside the root", len(get(os.ReadDir(outside))(t)), 0)
}

func TestProcMustBeAFolderWithTheRealProc(t *testing.T) {
	b := newBundle(t, "")
	b.share(filepath.Dir(b.write("fake/file", "")), "/proc/self/attr")
	b.wantRefusal("/proc")

	b = newBundle(t, "")
	must(t, os.Remove(b.path("rootfs/proc")))
	must(t, os.Symlink("/tmp", b.path("rootfs/proc")))
	b.wantRefusal("/proc")
}

func TestMaskIsNeverWhatTheImageCallsNull(t *testing.T) {
	b := newBundle(t, "cat /masked")
	b.write("rootfs/masked", "secret")
	b.write("rootfs/decoy", "decoy")
	must(t, os.Symlink("/decoy", b.path("rootfs/dev/null")))
	b.spec.Mounts = b.spec.Mounts[:1] // /dev is then the image's own.
	b.spec.Linux.MaskedPaths = []string{"/masked"}
	want(t, "what the mask shows", b.tryRun().stdout, "")
}

func TestConsoleIsNeverMountedThroughALink(t *testing.T) {
	b, outside := newBundle(t, ""), openDir(t)
	must(t, os.Symlink(outside+"/console", b.path("rootfs/dev/console")))
	b.spec.Mounts = []specs.Mount{b.spec.Mounts[0], b.spec.Mounts[2]} // /dev is then the image's own.
	b.spec.Process.Terminal = true
	b.tryRun() // It may run, or be refused.
	want(t, "files made outside the root", len(get(os.ReadDir(outside))(t)), 0)
}

func TestAccountFileMayBeAFIFOOrHuge(t *testing.T) {
	b := newBundle(t, "echo $HOME")
	passwd := b.write("rootfs/etc/passwd", "")
	must(t, os.Truncate(passwd, 8<<30))
	b.wantOutput("/")
	must(t, os.Remove(passwd))
	must(t, unix.Mkfifo(passwd, 0o644))
	b.wantOutput("/")
}

func TestIDsAreRangeChecked(t *testing.T) {
	b := newBundle(t, "")
	// To setresuid, this value means "stay root".
	for field, user := range map[string]specs.User{
		"uid": {UID: math.MaxUint32}, "gid": {GID: math.MaxUint32}, "additionalGids": {AdditionalGids: []uint32{math.MaxUint32}},
	} {
		b.spec.Process.User = user
		b.wantRefusal("process.user." + field)
	}
	b.write("config.json", strings.Replace(string(get(defaultConfig())(t)), `"uid": 0`, `"uid": 4294967296`, 1))
	b.try("run", b.id).wantFailure(t, 1, "uid")
}

func TestAnnotationsAreInert(t *testing.T) {
	b := newBundle(t, status("NoNewPrivs"))
	b.spec.Annotations = map[string]string{
		"org.systemd.property.ExecStartPre": "[('/bin/touch', ['touch', '" + b.path("touched") + "'], false)]",
		"run.oci.keep_original_groups":      "1",
		"bundle":                            "/elsewhere",
	}
	wantLines(t, b.tryRun("--keep").ok(t), "NoNewPrivs: 1")
	want(t, "bundle", b.state().Bundle, b.dir)
	want(t, "a command ran", exists(b.path("touched")), false)
}

func TestStateIsRootsAlone(t *testing.T) {
	b := newBundle(t, forever)
	must(t, os.Remove(b.root))
	b.create()
	wantLines(t, host(t, "stat", "-c", "%a %u", b.root, filepath.Join(b.root, b.id)), "700 0", "700 0")
}

func TestWaitingProcessGivesNothingAway(t *testing.T) {
	b := newBundle(t, forever)
	b.create()
	pid := b.state().Pid
	if program := get(os.Readlink(fmt.Sprintf("/proc/%d/exe", pid)))(t); !strings.HasPrefix(program, "/memfd:") {
		t.Errorf("the waiting process runs %s, a file of the host", program)
	}
	// A neighbour in its PID namespace, with the same user and capabilities.
	wantLines(t, b.shell("for f in exe root fd/0; do readlink /proc/1/$f || echo hidden; done"), "hidden", "hidden", "hidden")
	for _, fd := range get(filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", pid)))(t) {
		want(t, fd+" is a folder", get(os.Stat(fd))(t).IsDir(), false)
	}
}
