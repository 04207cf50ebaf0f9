package cgroup

import (
	"errors"
	"fmt"
	"io/fs"
	"path"
	"time"

	"golang.org/x/sys/unix"
)

// patience bounds each wait for the kernel or for systemd. A process that is
// stuck in the kernel can outlast it, and the caller may then try again.
const patience = 30 * time.Second

// Destroy kills every process in the group, waits for them to end, and removes
// the group with all that is nested in it. It can be repeated. A directory that
// was there before Create is emptied but stays.
func (g *Group) Destroy() error {
	if g.foreign.Load() {
		return nil
	}
	return g.fail("remove", g.destroy())
}

func (g *Group) destroy() error {
	// An empty group with nothing nested, which is the usual case, needs no more
	// than its rmdir.
	if g.unit != "" || !marked(g.trackerDir(), groupMode) || rmdir(g.trackerDir()) != nil {
		if err := g.empty(); err != nil {
			return err
		}
	}
	if g.parent != nil {
		return removeTree(g.trackerDir())
	}
	if g.unit != "" {
		if err := g.stopScope(); err != nil {
			return err
		}
	}
	var err error
	for _, h := range g.host.hierarchies {
		err = errors.Join(err, g.removeFrom(h))
	}
	return err
}

// empty kills until no process is left.
func (g *Group) empty() error {
	return await("its processes have not ended", func() (bool, error) {
		populated, err := g.populated()
		if err == nil && populated {
			err = g.kill()
		}
		if gone(err) {
			return true, nil
		}
		return !populated, err
	})
}

func (g *Group) removeFrom(h *hierarchy) error {
	dir := g.dir(h)
	if g.unit != "" || marked(dir, groupMode) {
		if err := removeTree(dir); err != nil {
			return err
		}
	} else if err := removeOursBelow(dir); err != nil {
		return err
	}
	prune(h, path.Dir(dir))
	return nil
}

func removeOursBelow(dir string) error {
	below, _ := subgroups(dir) // none, if it is gone
	for _, child := range below {
		if marked(child, groupMode) {
			if err := removeTree(child); err != nil {
				return err
			}
		}
	}
	return nil
}

// prune removes dir and its ancestors, as far as they were only made to hold
// groups and now hold none.
func prune(h *hierarchy, dir string) {
	for ; len(dir) > len(h.mount); dir = path.Dir(dir) {
		info, err := stat(dir)
		if gone(err) {
			continue
		}
		if err != nil || !isMarked(info, ancestorMode) || info.Nlink > 2 || rmdir(dir) != nil {
			return
		}
	}
}

// removeTree removes dir and the groups below it. A process that has just died
// can keep its group busy for a moment.
func removeTree(dir string) error {
	return await(dir+" is still busy", func() (bool, error) {
		err := rmdir(dir)
		if errors.Is(err, unix.EBUSY) {
			below, _ := subgroups(dir)
			for _, child := range below {
				if err := removeTree(child); err != nil {
					return false, err
				}
			}
			err = rmdir(dir)
		}
		switch {
		case err == nil, gone(err), errors.Is(err, unix.ENOTDIR):
			return true, nil
		case errors.Is(err, unix.EBUSY):
			return false, nil
		}
		return false, &fs.PathError{Op: "rmdir", Path: dir, Err: err}
	})
}

// await polls until done reports true. It does not wait for cgroup.events to
// notify, because the kernel holds such notices back for up to 10 ms.
func await(complaint string, done func() (bool, error)) error {
	deadline := time.Now().Add(patience)
	for pause := 50 * time.Microsecond; ; pause = min(pause*2, 50*time.Millisecond) {
		if ok, err := done(); ok || err != nil {
			return err
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("%s after %v", complaint, patience)
		}
		if pause < time.Millisecond {
			// The runtime's timers round an idle process's sleep up to a millisecond.
			interval := unix.NsecToTimespec(int64(pause))
			_ = unix.Nanosleep(&interval, nil)
		} else {
			time.Sleep(pause)
		}
	}
}
