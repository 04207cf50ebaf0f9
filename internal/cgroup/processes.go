package cgroup

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// PIDs returns the processes in the group and in those nested in it, in order.
func (g *Group) PIDs() ([]int, error) {
	pids, err := processesBelow(g.trackerDir(), nil)
	slices.Sort(pids)
	return slices.Compact(pids), g.fail("list the processes of", err)
}

func processesBelow(dir string, pids []int) ([]int, error) {
	list, err := readFile(dir + "/cgroup.procs")
	if errors.Is(err, unix.EOPNOTSUPP) {
		return pids, nil // a threaded group, whose processes its domain lists
	}
	if err != nil {
		return pids, err
	}
	for field := range strings.FieldsSeq(list) {
		// A process outside our PID namespace is listed as 0.
		if pid, _ := strconv.Atoi(field); pid > 0 {
			pids = append(pids, pid)
		}
	}
	below, err := subgroups(dir)
	for _, child := range below {
		var err error
		if pids, err = processesBelow(child, pids); err != nil && !gone(err) {
			return pids, err
		}
	}
	return pids, err
}

// Populated reports whether any process is in the group or nested in it. A group
// that does not exist has none.
func (g *Group) Populated() (bool, error) {
	populated, err := g.populated()
	if gone(err) {
		return false, nil
	}
	return populated, g.fail("inspect", err)
}

func (g *Group) populated() (bool, error) {
	if !g.host.tracker.v2 {
		pids, err := processesBelow(g.trackerDir(), nil)
		return len(pids) > 0, err
	}
	events, err := readFile(g.trackerDir() + "/cgroup.events")
	value, _ := valueOf(events, "populated")
	return value == "1", err
}

// Kill sends SIGKILL to every process in the group and nested in it, however
// fast they fork, and also if they are frozen. It does not wait for them.
func (g *Group) Kill() error { return g.Signal(unix.SIGKILL) }

// Signal sends a signal to every process in the group and nested in it. A group
// that does not exist has none, which is not an error.
func (g *Group) Signal(signal unix.Signal) error {
	if g.foreign.Load() {
		return nil
	}
	var err error
	if signal == unix.SIGKILL {
		err = g.kill()
	} else {
		err = g.signalFrozen(signal)
	}
	if gone(err) {
		return nil
	}
	return g.fail("signal", err)
}

func (g *Group) kill() error {
	// Since Linux 6.14, a group that was killed through cgroup.kill kills each
	// process that is later cloned into it. That must not befall a directory
	// which outlives this container.
	if g.host.tracker.v2 && (g.unit != "" || marked(g.trackerDir(), groupMode)) {
		return cmp.Or(writeFile(g.trackerDir()+"/cgroup.kill", "1"), g.thawOtherFreezer())
	}
	if err := g.signalFrozen(unix.SIGKILL); err != nil {
		return err
	}
	return g.thaw() // on v1 a frozen process cannot even die
}

// signalFrozen signals the processes while they are frozen, so that none forks
// past the list and no PID in it is reused.
func (g *Group) signalFrozen(signal unix.Signal) error {
	paused, err := g.frozen()
	if err != nil {
		return err
	}
	if !paused {
		if err := g.freeze(); err != nil {
			return err
		}
	}
	pids, err := processesBelow(g.trackerDir(), nil)
	for _, pid := range pids {
		if killErr := unix.Kill(pid, signal); killErr != nil && !errors.Is(killErr, unix.ESRCH) {
			err = fmt.Errorf("process %d: %w", pid, killErr)
		}
	}
	if !paused {
		err = errors.Join(err, g.setFrozen(false))
	}
	return err
}

// Freeze stops every process in the group and nested in it, and returns when
// they have stopped. If they will not, the group is thawed again.
func (g *Group) Freeze() error { return g.fail("freeze", g.freeze()) }

// Thaw lets the group's processes run again.
func (g *Group) Thaw() error { return g.fail("thaw", g.thaw()) }

func (g *Group) thaw() error { return cmp.Or(g.setFrozen(false), g.thawOtherFreezer()) }

// Frozen reports whether the group's processes are stopped by a freeze.
func (g *Group) Frozen() (bool, error) {
	frozen, err := g.frozen()
	return frozen || g.frozenByOther(), g.fail("inspect", err)
}

// otherFreezer returns the state file of a hybrid host's v1 freezer, or "". We do
// not use it, but other tools do.
func (g *Group) otherFreezer() string {
	if h := g.host.hierarchyOf("freezer"); h != nil && h != g.host.tracker && g.parent == nil {
		return g.dir(h) + "/freezer.state"
	}
	return ""
}

func (g *Group) frozenByOther() bool {
	if file := g.otherFreezer(); file != "" {
		state, err := readFile(file)
		return err == nil && state != "THAWED"
	}
	return false
}

func (g *Group) thawOtherFreezer() error {
	if !g.frozenByOther() {
		return nil
	}
	return writeFile(g.otherFreezer(), "THAWED")
}

func (g *Group) freeze() error {
	err := await("its processes have not stopped", func() (bool, error) {
		// The v1 freezer gives up on a process that it finds in mid-fork, until it
		// is asked again.
		if err := g.setFrozen(true); err != nil {
			return false, err
		}
		if g.host.tracker.v2 {
			return frozenThroughout(g.trackerDir())
		}
		return g.frozen()
	})
	if err != nil {
		_ = g.setFrozen(false)
	}
	return err
}

func (g *Group) setFrozen(frozen bool) error {
	file, on, off := "/cgroup.freeze", "1", "0"
	if !g.host.tracker.v2 {
		file, on, off = "/freezer.state", "FROZEN", "THAWED"
	}
	if frozen {
		return writeFile(g.trackerDir()+file, on)
	}
	return writeFile(g.trackerDir()+file, off)
}

func (g *Group) frozen() (bool, error) {
	if !g.host.tracker.v2 {
		state, err := readFile(g.trackerDir() + "/freezer.state")
		return state == "FROZEN", err
	}
	return frozenAt(g.trackerDir())
}

func frozenAt(dir string) (bool, error) {
	events, err := readFile(dir + "/cgroup.events")
	value, _ := valueOf(events, "frozen")
	return value == "1", err
}

// frozenThroughout also asks each nested group. Version 2 calls a group frozen as soon as its
// own processes are, while those of an exec may still run.
func frozenThroughout(dir string) (bool, error) {
	if frozen, err := frozenAt(dir); !frozen {
		return false, err
	}
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		if entry.IsDir() {
			if frozen, err := frozenThroughout(dir + "/" + entry.Name()); !frozen && !gone(err) {
				return false, err
			}
		}
	}
	return err == nil, err
}
