package oci_test

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"
	"github.com/opencontainers/runtime-spec/specs-go/features"
	"golang.org/x/sys/unix"
)

func TestRunPassesOnStreamsAndExitStatus(t *testing.T) {
	b := newBundle(t, "wc -c; echo oops >&2; seq 200000; exit 42")
	b.save()
	cmd := b.command("run", b.id)
	cmd.Stdin = strings.NewReader(strings.Repeat("x", 1<<20))
	r := b.outcome(cmd)
	want(t, "exit code", r.code, 42)
	want(t, "errors", r.stderr, "oops")
	lines := strings.Fields(r.stdout)
	want(t, "output", fmt.Sprint(len(lines), lines[0:1], lines[len(lines)-1:]), "200001 [1048576] [200000]")
	b.wantNothingLeft()

	want(t, "exit code", b.tryRun("--keep").code, 42)
	want(t, "status", b.state().Status, specs.StateStopped)
}

func TestRunForwardsSignals(t *testing.T) {
	b := newBundle(t, `trap "echo usr1" USR1; trap "exit 3" TERM; echo ready; sleep 1000 & while :; do wait; done`)
	b.save()
	cmd := b.command("run", b.id)
	output := background(t, cmd)
	readUntil(t, output, "ready\n")
	must(t, cmd.Process.Signal(unix.SIGUSR1))
	readUntil(t, output, "usr1\n")
	must(t, cmd.Process.Signal(unix.SIGTERM))
	want(t, "exit code", exitCode(cmd), 3)

	cmd = b.command("run", b.id)
	readUntil(t, background(t, cmd), "ready\n")
	b.ok("kill", b.id, "KILL")
	want(t, "exit code", exitCode(cmd), 128+9)
}

func TestContainerInTheForegroundDiesWithTheRuntime(t *testing.T) {
	b := newBundle(t, "echo ready; "+forever)
	b.spec.Process.User.UID = 1000
	b.save()
	cmd := b.command("run", b.id)
	readUntil(t, background(t, cmd), "ready\n")
	must(t, cmd.Process.Kill())
	exitCode(cmd)
	b.waitStatus(specs.StateStopped)
}

func TestRunEndsWhenNobodyReadsItsOutput(t *testing.T) {
	b := newBundle(t, "yes; exit 5")
	b.save()
	cmd := b.command("run", b.id)
	output := get(cmd.StdoutPipe())(t)
	must(t, cmd.Start())
	get(output.Read(make([]byte, 1)))(t)
	must(t, output.Close())
	want(t, "exit code", exitCode(cmd), 5)
}

func TestRunInTheForegroundLendsItsTerminal(t *testing.T) {
	b := newBundle(t, "PS1='ready> ' exec sh")
	b.spec.Process.Terminal = true
	b.save()
	tty, cmd := newTerminal(t), b.command("run", b.id)
	mode := *get(unix.IoctlGetTermios(int(tty.device.Fd()), unix.TCGETS))(t)
	tty.start(t, cmd)
	readUntil(t, tty.screen, "ready> ")
	tty.enter(t, "tty; stty size")
	readUntil(t, tty.screen, "/dev/pts/0\r\n24 80\r\n")

	tty.resize(t, 50, 132)
	tty.enter(t, `until [ "$(stty size)" = "50 132" ]; do usleep 1000; done; sh -c 'echo $((6*7)); exec sleep 1000'`)
	readUntil(t, tty.screen, "42\r\n")
	get(tty.screen.WriteString("\x03"))(t) // Ctrl-C is for sleep, not for the runtime.
	readUntil(t, tty.screen, "ready> ")
	tty.enter(t, "exit 9")
	want(t, "exit code", exitCode(cmd), 9)
	want(t, "terminal's mode", *get(unix.IoctlGetTermios(int(tty.device.Fd()), unix.TCGETS))(t), mode)
}

func TestConsoleSocketGetsTheTerminal(t *testing.T) {
	b := newBundle(t, `stty size; stat -c '%t:%T %u' /dev/console $(tty); echo controlling > /dev/tty; read line; echo "got $line"; `+forever)
	b.spec.Process.Terminal = true
	b.spec.Process.ConsoleSize = &specs.Box{Height: 30, Width: 100}
	b.spec.Process.User.UID = 1000
	b.wantRefusal("--console-socket")

	engine := newReceiver(t)
	b.create("--console-socket", engine.path)
	_, master := engine.receive(t)
	b.ok("start", b.id)
	wantLines(t, readUntil(t, master, "controlling\r\n"), "30 100", "88:0 1000", "88:0 1000", "controlling")
	get(master.WriteString("hello\n"))(t)
	readUntil(t, master, "got hello")

	b.shell("tty", "--tty", "--detach", "--console-socket", engine.path)
	_, master = engine.receive(t)
	readUntil(t, master, "/dev/pts/1")
}

func TestConsoleSizeIsIgnoredWithoutATerminal(t *testing.T) {
	b := newBundle(t, "tty; ls /dev/console 2>&1; true")
	b.spec.Process.ConsoleSize = &specs.Box{Height: 1 << 20, Width: 100}
	b.wantOutput("not a tty", "ls: /dev/console: No such file or directory")
}

func TestPIDFDSocketGetsTheProcess(t *testing.T) {
	b, engine := newBundle(t, forever), newReceiver(t)
	b.create("--pidfd-socket", engine.path)
	_, pidfd := engine.receive(t)
	must(t, unix.PidfdSendSignal(int(pidfd.Fd()), unix.SIGKILL, nil, 0))
	b.waitStatus(specs.StateStopped)
}

func TestFailureToReachTheCallerLeavesNothing(t *testing.T) {
	b := newBundle(t, "touch /tmp/ran")
	b.tryRun("--pid-file", b.path("missing/pid")).wantFailure(t, 1, "--pid-file")
	b.tryRun("--preserve-fds", "2").wantFailure(t, 1, "descriptor 3")
	b.tryRun("--console-socket", b.path("missing")).wantFailure(t, 1, "--console-socket")
	b.spec.Process.Terminal = true
	b.tryRun("--detach", "--console-socket", b.path("missing")).wantFailure(t, 1, "--console-socket", "no such file")
	b.wantNothingLeft()
	want(t, "ran", exists(b.path("rootfs/tmp/ran")), false)
}

// files opens a file with each of the texts.
func (b *bundle) files(texts ...string) (files []*os.File) {
	for _, text := range texts {
		file := get(os.Open(b.write(text, text+"\n")))(b.t)
		b.t.Cleanup(func() { must(b.t, file.Close()) })
		files = append(files, file)
	}
	return files
}

// inShell makes cmd run after script, in the same process.
func inShell(script string, cmd *exec.Cmd) *exec.Cmd {
	cmd.Path, cmd.Args = "/bin/sh", append([]string{"sh", "-c", script + `; exec "$@"`, "sh"}, cmd.Args...)
	return cmd
}

func TestSocketActivationAndPreservedDescriptors(t *testing.T) {
	b := newBundle(t, `echo "$LISTEN_FDS $LISTEN_PID $LISTEN_FDNAMES"; cat <&3; cat <&4; test -e /proc/1/fd/5 || echo closed`)
	b.save()
	cmd := inShell("export LISTEN_FDS=1 LISTEN_PID=$$ LISTEN_FDNAMES=web", b.command("run", "--preserve-fds", "1", b.id))
	cmd.ExtraFiles = b.files("listener", "preserved", "stray")
	wantLines(t, b.outcome(cmd).ok(t), "1 1 web", "listener", "preserved", "closed")

	// These variables were meant for another process.
	cmd = inShell("export LISTEN_FDS=1 LISTEN_PID=1", b.command("run", "--preserve-fds", "2", b.id))
	cmd.ExtraFiles = b.files("three", "four", "stray")
	wantLines(t, "-"+b.outcome(cmd).ok(t), "-three", "four", "closed")
}

func TestErrorsAreLoggedAsEnginesExpect(t *testing.T) {
	b := newBundle(t, "")
	b.try("--log", b.path("log.json"), "--log-format", "json", "start", b.id).wantFailure(t, 1, "does not exist")
	var entry struct{ Level, Msg, Time string }
	must(t, json.Unmarshal([]byte(read(t, b.path("log.json"))), &entry))
	want(t, "level", entry.Level, "error")
	wantContains(t, entry.Msg, b.id, "does not exist")

	b.try("--log", b.path("log"), "--debug", "start", b.id).wantFailure(t, 1)
	wantContains(t, read(t, b.path("log")), "level=debug", `level=error msg="`)
	b.try("--log-format", "xml", "list").wantFailure(t, 1, "text or json")
}

func TestRuntimeDescribesItself(t *testing.T) {
	b := newBundle(t, "")
	wantContains(t, b.ok("--version"), "cri-oci version ", "\nspec: "+specs.Version)

	var f features.Features
	must(t, json.Unmarshal([]byte(b.ok("features")), &f))
	want(t, "newest version", f.OCIVersionMax, specs.Version)
	want(t, "ID-mapped mounts", *f.Linux.MountExtensions.IDMap.Enabled, true)
	wantContains(t, fmt.Sprint(f.MountOptions, f.Linux.Namespaces, f.Linux.Seccomp.Actions), " rro ", " user ", " SCMP_ACT_NOTIFY ")

	b.ok("spec")
	b.try("spec").wantFailure(t, 1, "config.json exists")
}
