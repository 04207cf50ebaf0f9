package cgroup

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// measured are the v2 controllers that every group gets, where it can, because
// its stats and its OOM count come from them.
var measured = []string{"cpu", "io", "memory", "pids"}

// enableControllers makes the v2 controllers that the plan needs, and those that
// measure, appear in the group.
func (g *Group) enableControllers(p *plan) error {
	v2 := g.host.v2
	if v2 == nil || len(v2.controllers) == 0 {
		return nil
	}
	list, err := readFile(g.dir(v2) + "/cgroup.controllers")
	if err != nil {
		return err
	}
	enabled := strings.Fields(list)
	for _, s := range p.settings {
		controller := s.controller()
		if s.in != v2 || controller == core || slices.Contains(enabled, controller) {
			continue
		}
		if err := enableBelow(v2, path.Dir(g.dir(v2)), controller); err != nil {
			return errkind.Unsupported.Errorf("%s needs the %s controller: %w", s.field, controller, err)
		}
		enabled = append(enabled, controller)
	}
	if g.unit != "" {
		return nil // systemd has enabled them
	}
	for _, controller := range measured {
		if v2.has(controller) && !slices.Contains(enabled, controller) {
			// Nobody asked for it: without it some stats are zero.
			_ = enableBelow(v2, path.Dir(g.dir(v2)), controller)
		}
	}
	return nil
}

// enableBelow hands a controller down from the root to the children of dir.
func enableBelow(h *hierarchy, dir, controller string) error {
	list, err := readFile(dir + "/cgroup.subtree_control")
	if err != nil || slices.Contains(strings.Fields(list), controller) {
		return err
	}
	// Only the true root, which has no type, may both hold processes and hand
	// down controllers. For cpu and pids the kernel would not refuse: it would
	// turn dir into a threaded domain, whose children no process can join.
	if pids, _ := readFile(dir + "/cgroup.procs"); pids != "" && exists(dir+"/cgroup.type") {
		return fmt.Errorf("%s cannot hand it down while it holds processes of its own", dir)
	}
	if len(dir) > len(h.mount) {
		if err := enableBelow(h, path.Dir(dir), controller); err != nil {
			return err
		}
	}
	return writeFile(dir+"/cgroup.subtree_control", "+"+controller)
}
