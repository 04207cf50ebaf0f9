package testnode

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

const cgroupRoot = "/sys/fs/cgroup"

// A hierarchy is one of the machine's cgroup mounts, and the node's place in it.
type hierarchy struct {
	Mount       string
	Controllers string // as in /proc/self/cgroup: empty for version 2
	Dir         string // the node's root, seen from outside
}

func (h hierarchy) v2() bool   { return h.Controllers == "" }
func (h hierarchy) pure() bool { return h.Mount == cgroupRoot }

func (h hierarchy) has(controller string) bool {
	return slices.Contains(strings.Split(h.Controllers, ","), controller)
}

// hierarchies places a cgroup with the given name in each mounted hierarchy.
func hierarchies(name string) ([]hierarchy, error) {
	mounts, err := mountinfo.GetMounts(mountinfo.PrefixFilter(cgroupRoot))
	if err != nil {
		return nil, err
	}
	memberships, err := os.ReadFile("/proc/self/cgroup")
	if err != nil {
		return nil, err
	}
	var found []hierarchy
	for line := range strings.Lines(string(memberships)) {
		fields := strings.SplitN(strings.TrimSuffix(line, "\n"), ":", 3)
		h, own := hierarchy{Controllers: fields[1]}, fields[2]
		i := slices.IndexFunc(mounts, func(m *mountinfo.Info) bool {
			if h.v2() {
				return m.FSType == "cgroup2"
			}
			return m.FSType == "cgroup" && slices.ContainsFunc(strings.Split(m.VFSOptions, ","), h.has)
		})
		if i < 0 {
			continue
		}
		h.Mount = mounts[i].Mountpoint
		// Below the caller, its limits still apply. But version 2 gives no
		// controller to the children of a cgroup that holds processes.
		if h.pure() {
			own = mounts[i].Root
		}
		h.Dir = filepath.Join(h.Mount, strings.TrimPrefix(own, mounts[i].Root), name)
		found = append(found, h)
	}
	return found, nil
}

func (h hierarchy) create() error {
	if h.pure() {
		if err := delegate(h.Mount); err != nil {
			return err
		}
	}
	if err := os.Mkdir(h.Dir, 0o755); err != nil || !h.has("cpuset") {
		return err
	}
	// A new version 1 cpuset has no CPU or memory node, and admits no process.
	for _, name := range []string{"cpuset.cpus", "cpuset.mems"} {
		value, err := os.ReadFile(filepath.Join(h.Dir, "..", name))
		if err != nil {
			return err
		}
		if err := write(h.Dir, name, string(value)); err != nil {
			return err
		}
	}
	return nil
}

// delegate offers a version 2 cgroup's controllers to its children.
func delegate(dir string) error {
	available, err := os.ReadFile(filepath.Join(dir, "cgroup.controllers"))
	if err != nil {
		return err
	}
	for controller := range strings.FieldsSeq(string(available)) {
		// The kernel refuses cpu while a real-time task is in a child; tests
		// that need the controller will say so.
		if err := write(dir, "cgroup.subtree_control", "+"+controller); err != nil && !errors.Is(err, unix.EINVAL) {
			return fmt.Errorf("enable the %s controller: %w", controller, err)
		}
	}
	return nil
}

// remove deletes the node's cgroups, waiting for their processes to finish dying.
func (h hierarchy) remove() error {
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(10 * time.Millisecond) {
		var err error
		for _, dir := range slices.Backward(cgroupsBelow(h.Dir)) {
			err = os.Remove(dir)
		}
		if err == nil || time.Now().After(deadline) {
			return err
		}
	}
}

// thaw lets killed processes in a version 1 freezer die.
func thaw(all []hierarchy, root func(hierarchy) string) {
	for _, h := range all {
		if h.has("freezer") {
			for _, dir := range cgroupsBelow(root(h)) {
				_ = write(dir, "freezer.state", "THAWED") // it may be gone
			}
		}
	}
}

// cgroupsBelow lists root and its descendants, parents first.
func cgroupsBelow(root string) (dirs []string) {
	_ = filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() {
			dirs = append(dirs, path)
		}
		return nil // a cgroup may vanish under the walk
	})
	return dirs
}

// mountCgroups mounts the hierarchies where the machine has them, rooted at the
// node's cgroups.
func mountCgroups(all []hierarchy) error {
	if len(all) > 0 && !slices.ContainsFunc(all, hierarchy.pure) {
		if err := mount("tmpfs", cgroupRoot, "tmpfs", 0, "mode=755"); err != nil {
			return err
		}
	}
	for _, h := range all {
		if err := h.mount(); err != nil {
			return err
		}
	}
	return nil
}

func (h hierarchy) mount() error {
	if err := os.MkdirAll(h.Mount, 0o755); err != nil {
		return err
	}
	if !h.v2() {
		if joint := filepath.Base(h.Mount); strings.Contains(joint, ",") {
			for controller := range strings.SplitSeq(joint, ",") {
				if err := os.Symlink(joint, filepath.Join(cgroupRoot, controller)); err != nil {
					return err
				}
			}
		}
		return mount("cgroup", h.Mount, "cgroup", 0, h.Controllers)
	}
	if err := mount("cgroup2", h.Mount, "cgroup2", 0, ""); err != nil {
		return err
	}
	// The node's root is no true root: it must be empty to pass controllers on.
	leaf := filepath.Join(h.Mount, "init.scope")
	if err := os.Mkdir(leaf, 0o755); err != nil {
		return err
	}
	if err := write(leaf, "cgroup.procs", "0"); err != nil {
		return err
	}
	return delegate(h.Mount)
}
