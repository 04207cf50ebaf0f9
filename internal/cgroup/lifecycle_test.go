package cgroup

import (
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

func TestAProcessIsInItsGroupInEveryHierarchy(t *testing.T) {
	onEachHost(t, func(r rig) {
		g, sh := r.container(nil)
		for _, d := range g.Dirs() {
			if pids, err := readFile(d.Path + "/cgroup.procs"); pids != fmt.Sprint(sh.Process.Pid) {
				r.Errorf("%s holds %q (%v), want %d", d.Path, pids, err, sh.Process.Pid)
			}
		}
	})
}

func TestDestroyEndsAForkingContainerAndLeavesNothing(t *testing.T) {
	onEachHost(t, func(r rig) {
		g := r.name("web")
		sh, err := r.create(g, &specs.LinuxResources{Pids: &specs.LinuxPids{Limit: new(int64(30))}})
		must(r, err)
		for _, d := range g.Dirs() {
			must(r, os.MkdirAll(d.Path+"/its/own", 0o755))
		}
		sh.send("for i in 1 2 3; do setsid bash -c 'while :; do sleep 99 & kill $!; done' & done 2>/dev/null")
		eventually(r, "it forks", func() bool { return len(r.pids(g)) > 3 })

		again := r.name("web") // as another process would
		must(r, again.Destroy())
		must(r, again.Destroy())
		if !sh.killed(unix.SIGKILL) || len(r.leftovers()) > 0 {
			r.Errorf("the shell ended with %v, and %v is left", sh.ProcessState, r.leftovers())
		}
		must(r, g.Kill())
		_, err = g.Summary()
		wantError(r, err, errkind.NotFound, "does not exist")
		_, err = g.PIDs()
		wantError(r, err, errkind.NotFound, "does not exist")
		wantError(r, g.Update(r.Context(), new(specs.LinuxResources)), errkind.NotFound, "does not exist")
	})
}

func TestAFailedCreateLeavesNothing(t *testing.T) {
	onEachHost(t, func(r rig) {
		_, err := r.create(r.name("web"), &specs.LinuxResources{CPU: &specs.LinuxCPU{Cpus: "8000"}})
		wantError(r, err, errkind.Invalid, "linux.resources.cpu.cpus")
		if left := r.leftovers(); len(left) > 0 {
			r.Errorf("%v is left", left)
		}
	})
}

func TestAGroupThatHoldsProcessesIsRefusedAndLeftAlone(t *testing.T) {
	onEachHost(t, func(r rig) {
		first, err := r.create(r.name("web"), nil)
		must(r, err)
		second := r.name("web")
		_, err = r.create(second, nil)
		wantError(r, err, errkind.Exists, "already holds processes")
		must(r, errors.Join(second.Kill(), second.Destroy()))
		if !first.ok("true") || len(r.pids(second)) != 1 {
			r.Error("the first container was disturbed")
		}
	})
}

func TestADirectoryThatSomeoneElseMadeIsUsedButNotRemoved(t *testing.T) {
	r := onCgroupfs(t)
	g := r.name("web")
	r.foreignDirs(g)
	for range 2 { // the first container's end must not harm the second
		sh, err := r.create(g, nil)
		must(t, err)
		_, err = g.Child("exec")
		must(t, err)
		if !sh.ok("true") {
			t.Fatal("the shell does not run")
		}
		must(t, g.Destroy())
		if !sh.killed(unix.SIGKILL) {
			t.Errorf("the shell ended with %v", sh.ProcessState)
		}
		for _, d := range g.Dirs() {
			if !exists(d.Path) || exists(d.Path+"/exec") {
				t.Errorf("%s is gone, or still has the exec's group", d.Path)
			}
		}
	}
}

func TestAFrozenGroupIsRefused(t *testing.T) {
	r := onCgroupfs(t)
	g := r.name("web")
	r.foreignDirs(g)
	must(t, g.Freeze())
	wantError(t, g.Create(t.Context(), nil, 0), errkind.Conflict, "is frozen")
}

func TestAnEarlierContainersLimitsDoNotCarryOver(t *testing.T) {
	r := onCgroupfs(t)
	must(t, r.name("web").Create(t.Context(), memory(64<<20, 0), 0))
	g := r.name("web")
	_, err := r.create(g, nil)
	must(t, err)
	if limit := r.stats(g).Memory.Limit; limit != Unlimited {
		t.Errorf("the memory limit is %d", limit)
	}
}

func TestSiblingsComeAndGoAtOnceBelowAParentThatNobodyMade(t *testing.T) {
	r := onCgroupfs(t)
	var workers sync.WaitGroup
	for range 4 {
		g := r.name(rand.Text())
		workers.Go(func() {
			for range 15 {
				if err := errors.Join(g.Create(t.Context(), memory(64<<20, 0), 0), g.Destroy()); err != nil {
					t.Error(err)
				}
			}
		})
	}
	workers.Wait()
	if left := r.leftovers(); len(left) > 0 {
		t.Errorf("%v is left", left)
	}
}

func TestAnyUserCanReadItsGroupWhateverOurUmask(t *testing.T) {
	defer unix.Umask(unix.Umask(0o077))
	r := onCgroupfs(t)
	g, _ := r.container(nil)
	for _, d := range g.Dirs() {
		if info, err := os.Stat(d.Path); err != nil || info.Mode().Perm() != 0o755 {
			t.Errorf("%s is %v (%v)", d.Path, info.Mode(), err)
		}
	}
}

func TestAContainerWithNoParentGoesToTheDefaultOne(t *testing.T) {
	onEachHost(t, func(r rig) {
		r.parent = ""
		g, sh := r.container(nil)
		own, err := readFile(fmt.Sprintf("/proc/%d/cgroup", sh.Process.Pid))
		want := map[Driver]string{Cgroupfs: "/cri-oci-", Systemd: "/system.slice/cri-oci-"}[r.driver]
		if !strings.HasPrefix(g.Path(), want) || !strings.Contains(own, ":"+g.Path()) {
			r.Errorf("the group is %s, and the shell is in %s (%v)", g.Path(), own, err)
		}
	})
}

func TestAFrozenContainerStandsStillUntilItIsThawed(t *testing.T) {
	onEachHost(t, func(r rig) {
		g, sh := r.container(nil)
		child, err := g.Child("exec")
		must(r, err)
		r.enter(child).send("while :; do :; done")
		must(r, g.Freeze())
		for _, each := range []*Group{g, child} {
			if frozen, err := each.Frozen(); !frozen {
				r.Errorf("%s is not frozen (%v)", each.Path(), err)
			}
		}
		must(r, g.Thaw())
		if frozen, err := g.Frozen(); frozen || err != nil || !sh.ok("true") {
			r.Errorf("it has not thawed (%v)", err)
		}
	})
}

func TestKillEndsAFrozenContainer(t *testing.T) {
	onEachHost(t, func(r rig) {
		g, sh := r.container(nil)
		must(r, errors.Join(g.Freeze(), g.Kill()))
		if !sh.killed(unix.SIGKILL) {
			r.Errorf("the shell ended with %v", sh.ProcessState)
		}
	})
}

func TestSignalReachesNestedProcessesAndKeepsAPause(t *testing.T) {
	onEachHost(t, func(r rig) {
		g, sh := r.container(nil)
		child, err := g.Child("exec")
		must(r, err)
		nested := r.enter(child)
		if !sh.ok("trap '' USR1") {
			r.Fatal("the shell cannot ignore a signal")
		}
		must(r, g.Signal(unix.SIGUSR1))
		if !nested.killed(unix.SIGUSR1) || !sh.ok("true") {
			r.Errorf("the nested shell ended with %v", nested.ProcessState)
		}
		must(r, errors.Join(g.Freeze(), g.Signal(unix.SIGUSR1)))
		if frozen, err := g.Frozen(); !frozen {
			r.Errorf("a signal thawed the group (%v)", err)
		}
	})
}

func TestAnExecEndsWithAllItsChildrenAndNoOneElse(t *testing.T) {
	onEachHost(t, func(r rig) {
		g, sh := r.container(memory(64<<20, 0))
		child, err := g.Child("exec")
		must(r, err)
		r.enter(child).send("setsid sleep 99 & sleep 99")
		eventually(r, "the container counts the exec's processes", func() bool {
			return len(r.pids(child)) == 3 && len(r.pids(g)) == 4 && r.stats(g).PIDs.Current == 4
		})
		must(r, child.Destroy())
		if pids := r.pids(g); !slices.Equal(pids, []int{sh.Process.Pid}) || exists(child.trackerDir()) {
			r.Errorf("the container has %v, or still the exec's group", pids)
		}
		_, err = g.Child("../other")
		wantError(r, err, errkind.Invalid, "../other")
	})
}

func TestADelegatedUserMayNestGroupsButNotRaiseLimits(t *testing.T) {
	onEachHost(t, func(r rig) {
		g, _ := r.container(nil)
		must(r, g.Delegate(1000, 1000))
		owner := func(file string) uint32 {
			var stat unix.Stat_t
			must(r, unix.Stat(g.trackerDir()+file, &stat))
			return stat.Uid
		}
		if !r.host.Unified() {
			if owner("") != 0 {
				r.Error("a group was delegated beside v1 controllers, where that is unsafe")
			}
		} else if owner("") != 1000 || owner("/cgroup.procs") != 1000 || owner("/memory.max") != 0 {
			r.Error("the wrong files have changed hands")
		}
	})
}

func TestTheSystemdDriverNeedsAProcessAndSystemd(t *testing.T) {
	g, err := discover(t).Group(Systemd, "test.slice:cri-oci:web")
	must(t, err)
	wantError(t, g.Create(t.Context(), nil, 0), errkind.Invalid, "needs a process")
	if DefaultDriver() != Systemd {
		wantError(t, g.Create(t.Context(), nil, os.Getpid()), errkind.Unsupported, "does not run on this host")
	}
}
