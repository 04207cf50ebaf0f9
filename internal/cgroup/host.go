// Package cgroup puts containers into control groups, limits them, measures
// them and ends them, on cgroup v1, hybrid and v2 hosts, by itself or through
// systemd.
//
// Invariants:
//
//   - A Group is a name. It holds no descriptor and needs no closing, so any
//     process can name a group again and carry on.
//   - A Create or an Update that fails leaves the host as it was.
//   - A resource that the host cannot honour is an error that names its field.
//   - Only directories that this package made are removed. It knows them by the
//     sticky bit, which mkdir sets in the same step that makes them.
package cgroup

import (
	"fmt"
	"os"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

const mountRoot = "/sys/fs/cgroup"

// Host is the set of cgroup hierarchies that this process can see. It is
// immutable.
type Host struct {
	hierarchies []*hierarchy
	// v2 is the unified hierarchy, or nil on a pure v1 host.
	v2 *hierarchy
	// tracker is where processes are listed, frozen and killed: the unified
	// hierarchy if there is one, else the v1 freezer.
	tracker *hierarchy
}

// hierarchy is one mounted cgroup file system.
type hierarchy struct {
	mount       string
	controllers []string
	v2          bool
}

// Discover finds the hierarchies under /sys/fs/cgroup. It does not read the
// mount table, whose size grows with the number of pods.
func Discover() (*Host, error) {
	top() // now, while the caller is surely in its own mount namespace
	if fileSystem(mountRoot) == unix.CGROUP2_SUPER_MAGIC {
		return newHost([]*hierarchy{unifiedAt(mountRoot)})
	}
	own, err := readFile("/proc/self/cgroup")
	if err != nil {
		return nil, fmt.Errorf("find the cgroup hierarchies: %w", err)
	}
	var found []*hierarchy
	for line := range strings.Lines(own) {
		if fields := strings.SplitN(line, ":", 3); len(fields) == 3 && fields[1] != "" {
			if h := legacyWith(fields[1]); h != nil {
				found = append(found, h)
			}
		}
	}
	if hybrid := mountRoot + "/unified"; fileSystem(hybrid) == unix.CGROUP2_SUPER_MAGIC {
		found = append(found, unifiedAt(hybrid))
	}
	return newHost(found)
}

func newHost(hierarchies []*hierarchy) (*Host, error) {
	h := &Host{hierarchies: hierarchies}
	h.tracker = h.hierarchyOf("freezer")
	if i := slices.IndexFunc(hierarchies, func(h *hierarchy) bool { return h.v2 }); i >= 0 {
		h.v2, h.tracker = hierarchies[i], hierarchies[i]
	}
	if h.tracker == nil {
		return nil, errkind.Unsupported.Errorf("neither cgroup v2 nor the v1 freezer is mounted under %s", mountRoot)
	}
	return h, nil
}

func unifiedAt(mount string) *hierarchy {
	// With no list there are no controllers, and each limit is refused by name.
	list, _ := readFile(mount + "/cgroup.controllers")
	return &hierarchy{mount: mount, controllers: strings.Fields(list), v2: true}
}

// legacyWith finds the mount of the v1 hierarchy that /proc/self/cgroup lists
// as, for example, "cpu,cpuacct" or "name=systemd".
func legacyWith(list string) *hierarchy {
	controllers := strings.Split(list, ",")
	name := strings.TrimPrefix(controllers[0], "name=")
	if len(controllers) > 1 {
		// Distributions order the joint name differently, but all link to it.
		name = list
		if target, err := os.Readlink(mountRoot + "/" + controllers[0]); err == nil {
			name = path.Base(target)
		}
	}
	mount := mountRoot + "/" + name
	if fileSystem(mount) != unix.CGROUP_SUPER_MAGIC {
		return nil
	}
	return &hierarchy{mount: mount, controllers: controllers}
}

func fileSystem(dir string) int64 {
	var fs unix.Statfs_t
	if unix.Statfs(dir, &fs) != nil {
		return 0
	}
	return fs.Type
}

// Unified reports whether the host runs cgroup v2 alone.
func (h *Host) Unified() bool { return h.v2 != nil && len(h.hierarchies) == 1 }

// Has reports whether a controller, such as "memory" or "hugetlb", is available.
func (h *Host) Has(controller string) bool { return h.hierarchyOf(controller) != nil }

// AccountsSwap reports whether swap can be limited.
func (h *Host) AccountsSwap() bool {
	memory := h.hierarchyOf("memory")
	switch {
	case memory == nil:
		return false
	case !memory.v2:
		return exists(memory.mount + "/memory.memsw.limit_in_bytes")
	case exists(memory.mount + "/memory.max"):
		return exists(memory.mount + "/memory.swap.max")
	}
	// The true root has no limit files, so ask a group below it.
	entries, _ := os.ReadDir(memory.mount)
	for _, e := range entries {
		if below := memory.mount + "/" + e.Name(); e.IsDir() && exists(below+"/memory.max") {
			return exists(below + "/memory.swap.max")
		}
	}
	return exists("/proc/swaps")
}

// hierarchyOf returns the hierarchy that holds a controller, or nil.
func (h *Host) hierarchyOf(controller string) *hierarchy {
	for _, candidate := range h.hierarchies {
		if candidate.has(controller) {
			return candidate
		}
	}
	return nil
}

func (h *hierarchy) has(controller string) bool { return slices.Contains(h.controllers, controller) }
