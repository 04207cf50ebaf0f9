package oci_test

import (
	"encoding/json"
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"
)

func TestLifeCycleGoesThroughEachState(t *testing.T) {
	b := newBundle(t, "echo yes > /tmp/ran; "+forever)
	b.spec.Annotations = map[string]string{"com.example.colour": "teal"}
	b.create("--pid-file", b.path("pid"))

	state := b.state()
	want(t, "status", state.Status, specs.StateCreated)
	want(t, "ID", state.ID, b.id)
	want(t, "version", state.Version, specs.Version)
	want(t, "bundle", state.Bundle, b.dir)
	want(t, "annotation", state.Annotations["com.example.colour"], "teal")
	want(t, "PID file", read(t, b.path("pid")), strconv.Itoa(state.Pid))
	want(t, "ran before start", exists(b.path("rootfs/tmp/ran")), false)

	b.ok("start", b.id)
	b.waitFile("/tmp/ran", "yes")
	want(t, "status", b.state().Status, specs.StateRunning)
	want(t, "PID", b.state().Pid, state.Pid)

	b.ok("kill", b.id, "KILL")
	b.waitStatus(specs.StateStopped)
	want(t, "PID", b.state().Pid, 0)

	b.ok("delete", b.id)
	b.try("state", b.id).wantFailure(t, 1, "does not exist")
	b.wantNothingLeft()

	b.create() // The ID is free again.
}

func TestBundleIsGivenByFlagArgumentOrWorkingFolder(t *testing.T) {
	b := newBundle(t, "echo ran")
	b.wantOutput("ran")
	for _, args := range [][]string{{"run", "--bundle", b.dir, b.id}, {"run", b.id, "-b", b.dir}, {"run", b.id, b.dir}} {
		cmd := b.command(args...)
		cmd.Dir = "/"
		want(t, "output", b.outcome(cmd).ok(t), "ran")
	}
	b.try("create", b.id, b.path("rootfs")).wantFailure(t, 1, "config.json")
	b.try("create", "-b", b.dir, b.id, b.dir).wantFailure(t, 1, "twice")
	b.ok("create", b.id, b.dir)
}

func TestEveryOperationNeedsTheIDOfAContainer(t *testing.T) {
	b := newBundle(t, "")
	b.try("create").wantFailure(t, 1, "needs a container ID")
	for _, command := range []string{"state", "start", "kill", "delete", "pause", "resume", "update", "ps", "events", "wait"} {
		b.try(command).wantFailure(t, 1, "needs a container ID")
		b.try(command, b.id).wantFailure(t, 1, b.id, "does not exist")
	}
	b.try("exec", b.id, "true").wantFailure(t, 255, "does not exist")
}

func TestInvalidIDIsRefused(t *testing.T) {
	b := newBundle(t, "")
	b.save()
	for _, id := range []string{"", ".", "..", "../escape", "a/b", "two words", "line\nbreak", strings.Repeat("x", 300)} {
		b.try("create", id).wantFailure(t, 1, "ID")
		b.try("delete", id).wantFailure(t, 1)
	}
}

func TestOnlyOneCreateGetsAnID(t *testing.T) {
	b := newBundle(t, forever)
	b.save()
	var creators sync.WaitGroup
	codes := make([]int, 4)
	for i := range codes {
		cmd := b.command("create", b.id)
		must(t, cmd.Start())
		creators.Go(func() { codes[i] = exitCode(cmd) })
	}
	creators.Wait()
	want(t, "failures", codes[0]+codes[1]+codes[2]+codes[3], 3)

	pid := b.state().Pid
	b.try("create", b.id).wantFailure(t, 1, "exists")
	b.ok("start", b.id)
	want(t, "PID", b.state().Pid, pid)
}

func TestOperationInTheWrongStateHasNoEffect(t *testing.T) {
	b := newBundle(t, forever)
	b.start()
	b.try("start", b.id).wantFailure(t, 1, "running")
	b.try("delete", b.id).wantFailure(t, 1, "not stopped")
	b.try("resume", b.id).wantFailure(t, 1)
	b.try("kill", b.id, "NOSUCH").wantFailure(t, 1, "unknown signal")
	want(t, "status", b.state().Status, specs.StateRunning)

	b.ok("kill", b.id, "9")
	b.waitStatus(specs.StateStopped)
	b.try("start", b.id).wantFailure(t, 1, "not running")
	b.try("kill", b.id).wantFailure(t, 1, "container not running")
	b.try("pause", b.id).wantFailure(t, 1)
	b.try("exec", b.id, "true").wantFailure(t, 255, "not running")
	b.ok("kill", "--all", b.id, "KILL")
}

func TestCreatedContainerCanBeKilledOrDeleted(t *testing.T) {
	b := newBundle(t, "touch /tmp/ran")
	b.create()
	b.ok("kill", b.id, "KILL")
	b.waitStatus(specs.StateStopped)
	b.ok("delete", b.id)

	b.create()
	b.ok("delete", b.id)
	b.wantNothingLeft()
	want(t, "ran", exists(b.path("rootfs/tmp/ran")), false)
}

func TestConfigurationIsReadOnlyAtCreate(t *testing.T) {
	b := newBundle(t, "echo $WHEN > /tmp/out; "+forever)
	b.spec.Process.Env = append(b.spec.Process.Env, "WHEN=before")
	b.create()

	b.spec.Process.Env = []string{"WHEN=after"}
	b.spec.Hooks = &specs.Hooks{Poststop: []specs.Hook{shellHook("touch " + b.path("hooked"))}}
	b.save()
	b.ok("start", b.id)
	b.waitFile("/tmp/out", "before")
	want(t, "exec's variable", b.shell("echo $WHEN"), "before")
	b.ok("delete", "--force", b.id)
	want(t, "a later hook ran", exists(b.path("hooked")), false)
}

func TestStartNeedsAProcess(t *testing.T) {
	b := newBundle(t, "")
	b.spec.Process = nil
	b.create()
	b.try("start", b.id).wantFailure(t, 1, "process")
	want(t, "status", b.state().Status, specs.StateCreated)
}

func TestProgramThatCannotRunIsNamed(t *testing.T) {
	b := newBundle(t, "")
	// podman and Docker derive the exit codes 127 and 126 from these words.
	for program, words := range map[string]string{
		"nosuch":      "executable file not found in",
		"/bin/nosuch": "no such file or directory",
		"/etc/passwd": "permission denied",
	} {
		b.spec.Process.Args = []string{program}
		b.wantRefusal(program, words)
	}

	b.write("rootfs/bin/garbage", "\x00\x01")
	b.spec.Process.Args = []string{"/bin/garbage"}
	b.tryRun("--pid-file", b.path("pid")).wantFailure(t, 1, "/bin/garbage", "exec format error")
	want(t, "PID file left", exists(b.path("pid")), false)
	b.wantNothingLeft()
}

func TestKillSendsTheSignalThatIsNamed(t *testing.T) {
	b := newBundle(t, `for s in 15 10 37; do trap "echo $s > /tmp/got" $s; done; echo ready > /tmp/got; sleep 1000 & while :; do wait; done`)
	b.start()
	b.waitFile("/tmp/got", "ready")
	b.ok("kill", b.id)
	b.waitFile("/tmp/got", "15")
	for _, c := range [][2]string{{"usr1", "10"}, {"SIGRTMIN+3", "37"}, {"15", "15"}} {
		b.ok("kill", b.id, c[0])
		b.waitFile("/tmp/got", c[1])
	}
}

func TestAnyProcessCanBeListedSignalledAndAwaited(t *testing.T) {
	b := newBundle(t, forever)
	first := b.start()
	b.ok("exec", "--detach", "--pid-file", b.path("pid"), b.id, "sleep", "999")
	second := read(t, b.path("pid"))
	want(t, "processes", fmt.Sprint(b.pids()), fmt.Sprintf("[%d %s]", first, second))
	table := b.ok("ps", b.id, "-o", "pid,args", "-e")
	wantContains(t, table, "sleep 1000", "sleep 999")
	want(t, "rows", strings.Count(table, "\n"), 2)

	b.try("kill", "--pid", strconv.Itoa(os.Getpid()), b.id, "0").wantFailure(t, 1, "has no process")
	b.ok("kill", "--pid", second, b.id)
	waitFor(t, 1, func() int { return len(b.pids()) })

	b.ok("exec", "--detach", b.id, "sleep", "999")
	b.ok("kill", "--all", b.id, "TERM") // A first process ignores what it does not handle.
	waitFor(t, 1, func() int { return len(b.pids()) })
}

func TestWaitPrintsTheExitStatus(t *testing.T) {
	// Processes stay zombies until this test reaps them, as below an engine that is busy.
	must(t, unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0))
	defer func() { must(t, unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 0, 0, 0, 0)) }()
	b := newBundle(t, `trap "exit 7" TERM; echo ready > /tmp/got; sleep 1000 & wait`)
	first := b.start()
	b.waitFile("/tmp/got", "ready")

	b.ok("exec", "--detach", "--pid-file", b.path("pid"), b.id, "sleep", "999")
	second := get(strconv.Atoi(read(t, b.path("pid"))))(t)
	waiter := b.command("wait", "--pid", strconv.Itoa(second), b.id)
	output := background(t, waiter)
	waitFor(t, true, func() bool { return holdsPIDFD(waiter.Process.Pid, second) })
	must(t, unix.Kill(second, unix.SIGKILL))
	want(t, "status of the exec", readUntil(t, output, "\n"), "137\n")
	want(t, "exit code of wait", exitCode(waiter), 0)
	get(unix.Wait4(second, nil, 0, nil))(t)

	b.ok("kill", b.id)
	want(t, "status of the container", b.ok("wait", b.id), "7")
	get(unix.Wait4(first, nil, 0, nil))(t)
	b.try("wait", b.id).wantFailure(t, 1, "has collected its exit status")
}

func holdsPIDFD(holder, of int) bool {
	dir := fmt.Sprintf("/proc/%d/fdinfo/", holder)
	entries, _ := os.ReadDir(dir) // Descriptors come and go.
	for _, entry := range entries {
		if info, _ := os.ReadFile(dir + entry.Name()); strings.Contains(string(info), fmt.Sprintf("\nPid:\t%d\n", of)) {
			return true
		}
	}
	return false
}

func TestPauseStopsEveryProcessUntilResume(t *testing.T) {
	const ticker = "while :; do echo >> /tmp/ticks; usleep 1000; done"
	b := newBundle(t, ticker)
	b.start()
	b.shell(ticker, "--detach")
	waitFor(t, true, func() bool { return exists(b.path("rootfs/tmp/ticks")) })

	b.ok("pause", b.id)
	want(t, "status", b.state().Status, "paused")
	must(t, os.Remove(b.path("rootfs/tmp/ticks")))
	b.try("exec", b.id, "true").wantFailure(t, 255, "paused")
	time.Sleep(100 * time.Millisecond)
	want(t, "a process ran while paused", exists(b.path("rootfs/tmp/ticks")), false)

	b.ok("resume", b.id)
	want(t, "status", b.state().Status, specs.StateRunning)
	waitFor(t, true, func() bool { return exists(b.path("rootfs/tmp/ticks")) })

	b.ok("pause", b.id)
	b.ok("kill", b.id, "KILL")
	b.waitStatus(specs.StateStopped)
}

func TestDeleteEndsAllProcessesOfAContainerWithoutAPIDNamespace(t *testing.T) {
	b := newBundle(t, "setsid sleep 1000 > /dev/null 2>&1 &")
	b.inherit(specs.PIDNamespace)
	b.start()
	b.waitStatus(specs.StateStopped)
	want(t, "survivors", len(b.pids()), 1)
	b.ok("delete", b.id)
	b.wantNothingLeft()
}

func TestListShowsEachContainer(t *testing.T) {
	b := newBundle(t, forever)
	wantLines(t, b.ok("list"), "ID PID STATUS BUNDLE CREATED OWNER")
	pid := b.start()

	want(t, "IDs", b.ok("list", "-q"), b.id)
	wantContains(t, strings.Join(strings.Fields(b.ok("list")), " "), fmt.Sprint(b.id, " ", pid, " running ", b.dir))
	var list []struct {
		ID, Status, Rootfs string
		Created            time.Time
	}
	must(t, json.Unmarshal([]byte(b.ok("list", "--format", "json")), &list))
	if len(list) != 1 || list[0].ID != b.id || list[0].Status != "running" || list[0].Rootfs != b.path("rootfs") || list[0].Created.IsZero() {
		t.Errorf("got %+v", list)
	}
}

func TestRunAdoptsTheOrphansOfAContainerWithNoPIDNamespace(t *testing.T) {
	for flag, adopted := range map[string]string{"--no-subreaper=false": "yes", "--no-subreaper": "no"} {
		b := newBundle(t, `(sleep 1000 >/dev/null 2>&1 & echo $! > /tmp/orphan)
			grep -q "^PPid:.$PPID\$" /proc/$(cat /tmp/orphan)/status && echo yes || echo no`)
		b.inherit(specs.PIDNamespace)
		wantLines(t, b.tryRun(flag).ok(t), adopted)
	}
}
