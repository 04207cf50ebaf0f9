package keeper

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/oci"
)

func TestExitComesAfterTheOOMCountAndTheLog(t *testing.T) {
	r := newRig(t)
	r.run("a", `printf 'oom 9\noom_kill_disable 0\noom_kill 2\n' >$W/memory.events; seq 30000; kill -9 $$`, Streams{})
	if e := r.exit("a"); e.Code != 137 || e.OOMKills != 2 {
		t.Errorf("exit = %+v, want code 137 and 2 OOM kills", e)
	}
	if n := len(r.records(r.logPath("a"))); n != 30000 {
		t.Errorf("%d of 30000 lines were in the log at the exit", n)
	}
}

func TestProcessThatEndsBeforeItIsWatchedIsReported(t *testing.T) {
	r := newRig(t)
	spec, start := r.prepare("a", "echo early; exit 7", Streams{})
	start()
	r.untilReaped(spec.Process.PID)
	r.watch(spec)
	r.wantCode("a", 7)
	r.wantLog("a", "stdout F early")
}

func TestBackgroundChildDoesNotHoldTheExit(t *testing.T) {
	r := newRig(t)
	r.run("quiet", "sleep 600 & echo bye", Streams{})
	r.run("loud", "yes >&2 & exit 3", Streams{})
	r.wantCode("quiet", 0)
	r.wantLog("quiet", "stdout F bye")
	r.wantCode("loud", 3)
}

func TestRunReportsExecsAndLeaksNothing(t *testing.T) {
	r := newRig(t)
	r.spawnNursery()
	r.must(r.Forget(r.ctx, "nothing"))
	before := r.descriptors(r.keeperPID())
	for code := range 100 {
		p, start := r.fork(fmt.Sprint("exit ", code), oci.Stdio{}, false)
		e, err := r.Run(r.ctx, p, func(context.Context) error {
			if start(); code%2 == 0 {
				r.untilReaped(p.PID)
			}
			return nil
		})
		if err != nil || e.Code != code || e.Unknown {
			t.Fatalf("Run = %+v, %v; want code %d", e, err, code)
		}
	}
	r.until("the keeper's descriptors are as before", func() bool { return r.descriptors(r.keeperPID()) <= before })
}

func TestForgetLeavesNothingInAnyState(t *testing.T) {
	r := newRig(t)
	r.spawnNursery()
	r.must(r.Forget(r.ctx, "nothing"))
	keeperHad, weHad := r.descriptors(r.keeperPID()), r.descriptors(os.Getpid())

	r.run("ended", "true", Streams{Stdin: true})
	r.exit("ended")
	r.run("running", "sleep 600", Streams{Stdin: true, StdinOnce: true})
	r.run("terminal", "sleep 600", Streams{Terminal: true})
	stdio, err := r.NewStdio("unwatched", Streams{Stdin: true})
	r.must(err)
	stdio.Close()
	spec, start := r.prepare("bad-log", "true", Streams{})
	spec.LogPath = "/dev/null/log"
	if _, err := r.Watch(r.ctx, spec); !errors.Is(err, unix.ENOTDIR) || !strings.Contains(err.Error(), spec.LogPath) {
		t.Errorf("Watch with an impossible log = %v", err)
	}
	spec.Stdio.Close()
	start()

	for _, id := range []string{"ended", "running", "terminal", "unwatched", "bad-log", "ended"} {
		r.must(r.Forget(r.ctx, id))
	}
	if left, _ := filepath.Glob(r.folder + "/*"); len(left) != 2 || len(r.IDs()) != 0 {
		t.Errorf("left: %q and %q; want only the socket and the crash log", left, r.IDs())
	}
	r.until("all descriptors are closed", func() bool {
		return r.descriptors(r.keeperPID()) <= keeperHad && r.descriptors(os.Getpid()) <= weHad
	})
}

func TestIDsCannotNameOtherFiles(t *testing.T) {
	r := newRig(t)
	for _, id := range []string{"", "../a", "a\x00", "a\n", strings.Repeat("a", 300)} {
		_, made := r.NewStdio(id, Streams{})
		_, watched := r.Watch(r.ctx, Spec{ID: id})
		for _, err := range []error{made, watched, r.Forget(r.ctx, id)} {
			if !errors.Is(err, errkind.Invalid) {
				t.Errorf("ID %q: got %v, want it refused", id, err)
			}
		}
	}
}

func TestKeeperIsRootsAloneAndLastForTheOOMKiller(t *testing.T) {
	// Deeper than a socket's address can be long.
	r := newRigIn(t, filepath.Join(t.TempDir(), strings.Repeat("deep", 40)))
	for path, want := range map[string]os.FileMode{r.folder: 0o700, r.folder + "/keeper.sock": 0o600} {
		if info, err := os.Stat(path); err != nil || info.Mode().Perm() != want {
			t.Errorf("%s: %v, %v; want mode %v", path, info, err, want)
		}
	}
	path := fmt.Sprintf("/proc/%d/oom_score_adj", r.keeperPID())
	text, err := os.ReadFile(path)
	r.must(err)
	score, err := strconv.Atoi(strings.TrimSpace(string(text)))
	r.must(err)
	if os.WriteFile(path, []byte(strconv.Itoa(score-1)), 0) == nil {
		t.Errorf("the keeper's OOM score is %d, and could have been lower", score)
	}
	r.run("a", "cat /proc/self/oom_score_adj", Streams{})
	r.exit("a")
	r.wantLog("a", fmt.Sprint("stdout F ", max(score, 0)))
}

func TestKeeperStaysOnlyWhileItIsNeeded(t *testing.T) {
	r := newRig(t)
	r.run("a", await("go")+"echo alone; exit 5", Streams{})
	keeper := r.keeperPID()
	r.Close()
	r.signal("go")
	r.untilReaped(keeper)
	r.open()
	r.wantCode("a", 5)
	r.wantLog("a", "stdout F alone")
}

func TestOOMKillIsKnownAfterSystemdRemovedAVersion1Scope(t *testing.T) {
	if _, err := os.Stat("/sys/fs/cgroup/memory/memory.oom_control"); err != nil {
		t.Skip("the memory controller is not on cgroup v1")
	}
	r := newRig(t)
	for id, c := range map[string]struct {
		script string
		kills  uint64
	}{"hog": {"exec dd if=/dev/zero of=/dev/null bs=64M count=1", 1}, "killed": {"kill -9 $$", 0}} {
		scope := "/sys/fs/cgroup/memory/" + id + ".scope"
		r.must(os.Mkdir(scope, 0o755))
		spec, start := r.prepare(id, c.script, Streams{})
		spec.OOMFile = scope + "/memory.oom_control"
		for file, value := range map[string]int{"memory.limit_in_bytes": 8 << 20, "memory.swappiness": 0, "cgroup.procs": spec.Process.PID} {
			r.must(os.WriteFile(scope+"/"+file, []byte(strconv.Itoa(value)), 0))
		}
		r.watch(spec)

		// The keeper loses the race with the removal.
		keeper := r.keeperPID()
		r.must(unix.Kill(keeper, unix.SIGSTOP))
		start()
		r.until("the scope is empty, and removed", func() bool { return os.Remove(scope) == nil })
		r.must(unix.Kill(keeper, unix.SIGCONT))
		if e := r.exit(id); e.Code != 137 || e.OOMKills != c.kills {
			t.Errorf("%s ended with %+v, want %d OOM kills", id, e, c.kills)
		}
	}
}
