package cgroup

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"strings"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// Group is one control group, across all hierarchies. Its methods may be called
// concurrently, except that Create, Update and Destroy need the caller's order.
// Those that need the group to exist report errkind.NotFound when it does not.
type Group struct {
	host *Host
	path string // from the root of each hierarchy

	unit, slice string // for the systemd driver

	// parent is set for a group from Child, which has a directory of its own in
	// the tracker only.
	parent *Group

	// foreign is set while the processes in the group are known to be someone
	// else's. Kill, Signal and Destroy then do nothing.
	foreign atomic.Bool
}

// Path returns the group's directory from the root of the hierarchies, as
// /proc/PID/cgroup shows it.
func (g *Group) Path() string { return g.path }

// dir returns the directory that holds the group's processes in h.
func (g *Group) dir(h *hierarchy) string {
	if g.parent != nil && h != g.host.tracker {
		return g.parent.dir(h)
	}
	return h.mount + g.path
}

func (g *Group) trackerDir() string { return g.dir(g.host.tracker) }

// fail gives an error its subject, and the kind NotFound if the group is gone.
func (g *Group) fail(action string, err error) error {
	if err == nil {
		return nil
	}
	if gone(err) && !exists(g.trackerDir()) {
		return g.missing(action)
	}
	return fmt.Errorf("%s cgroup %s: %w", action, g.path, err)
}

func (g *Group) missing(action string) error {
	return errkind.NotFound.Errorf("%s cgroup %s: it does not exist", action, g.path)
}

// Dir is a group's directory in one hierarchy.
type Dir struct {
	// Name is the hierarchy's mount point below /sys/fs/cgroup, such as
	// "cpu,cpuacct" or "unified". It is empty on a pure v2 host.
	Name string
	// Controllers are those of the hierarchy. A named v1 hierarchy has one such
	// as "name=systemd". Joined by commas, they are a v1 mount's options.
	Controllers []string
	// Path is the group's directory on the host.
	Path string
	// V2 is set for the unified hierarchy.
	V2 bool
}

// Dirs returns the group's directories, to mount them in its container.
func (g *Group) Dirs() []Dir {
	dirs := make([]Dir, len(g.host.hierarchies))
	for i, h := range g.host.hierarchies {
		name := strings.TrimPrefix(strings.TrimPrefix(h.mount, mountRoot), "/")
		dirs[i] = Dir{Name: name, Controllers: h.controllers, Path: g.dir(h), V2: h.v2}
	}
	return dirs
}

// Entry is the way into a group for a process that is about to be born.
type Entry struct {
	// Dir is the v2 directory, for CLONE_INTO_CGROUP. It is nil on a pure v1 host.
	Dir *os.File
	// Tasks are the v1 files to which the new process, while it has one thread,
	// writes "0". That skips the machine-wide lock that moving a PID takes.
	Tasks []*os.File
}

// Entry opens the way into the group. The caller closes it.
func (g *Group) Entry() (*Entry, error) {
	e := &Entry{Tasks: make([]*os.File, 0, len(g.host.hierarchies))}
	for _, h := range g.host.hierarchies {
		name, flags := g.dir(h)+"/tasks", unix.O_WRONLY
		if h.v2 {
			name, flags = g.dir(h), unix.O_RDONLY|unix.O_DIRECTORY
		}
		fd, err := open(unix.AT_FDCWD, name, flags)
		if err != nil {
			_ = e.Close()
			return nil, g.fail("enter", &fs.PathError{Op: "open", Path: name, Err: err})
		}
		// NewFile keeps a blocking descriptor out of the runtime's poller.
		if file := os.NewFile(uintptr(fd), name); h.v2 {
			e.Dir = file
		} else {
			e.Tasks = append(e.Tasks, file)
		}
	}
	return e, nil
}

// Close releases the entry's descriptors.
func (e *Entry) Close() error {
	var err error
	if e.Dir != nil {
		err = e.Dir.Close()
	}
	for _, tasks := range e.Tasks {
		err = errors.Join(err, tasks.Close())
	}
	return err
}

// Child makes a nested group, or names it again if it exists. It tells one
// exec's processes from the rest, so that they can be killed together. They
// share the limits of g, pause with it and end with it.
func (g *Group) Child(name string) (*Group, error) {
	if name == "" || name == "." || name == ".." || strings.ContainsAny(name, "/\n") {
		return nil, errkind.Invalid.Errorf("%q cannot be the name of a cgroup", name)
	}
	child := &Group{host: g.host, path: path.Join(g.path, name), parent: g}
	if err := mkdir(child.trackerDir(), groupMode); err != nil && !errors.Is(err, fs.ErrExist) {
		return nil, g.fail("nest a group in", err)
	}
	return child, nil
}

// Children returns the names of the groups that are nested directly in g.
func (g *Group) Children() (names []string, err error) {
	entries, err := os.ReadDir(g.trackerDir())
	for _, entry := range entries {
		if entry.IsDir() {
			names = append(names, entry.Name())
		}
	}
	return names, err
}

// Delegate lets a user make groups below this one, without letting them raise
// its limits. It does nothing unless the host runs v2 alone, where that is safe.
func (g *Group) Delegate(uid, gid int) error {
	if !g.host.Unified() {
		return nil
	}
	files, err := readFile("/sys/kernel/cgroup/delegate")
	if err != nil {
		files = "cgroup.procs cgroup.subtree_control cgroup.threads"
	}
	if err := os.Chown(g.trackerDir(), uid, gid); err != nil {
		return g.fail("delegate", err)
	}
	for file := range strings.FieldsSeq(files) {
		if err := os.Chown(g.trackerDir()+"/"+file, uid, gid); err != nil && !gone(err) {
			return g.fail("delegate", err)
		}
	}
	return nil
}
