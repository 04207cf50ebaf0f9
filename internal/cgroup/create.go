package cgroup

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path"
	"strconv"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// Create makes the group, and any parents that it lacks, and applies the
// resources, which may be nil.
//
// If pid is not 0, that process is moved into the group in every hierarchy. The
// systemd driver needs one, for a scope cannot be empty. With Cgroupfs, pass 0
// and use Entry, which is much faster.
//
// A group that exists is taken over if it is empty. If it holds processes, the
// error is errkind.Exists and this Group's Kill and Destroy do nothing. After
// any other failure nothing is left, and pid may have been killed.
func (g *Group) Create(ctx context.Context, resources *specs.LinuxResources, pid int) error {
	p, err := g.host.plan(resources)
	if err != nil {
		return err
	}
	if err := g.claim(); err != nil {
		return err
	}
	err = g.build(ctx, p, pid)
	if errors.Is(err, errkind.Exists) {
		g.foreign.Store(true)
	} else if err != nil {
		err = errors.Join(err, g.Destroy())
	}
	return g.fail("create", err)
}

// claim checks that no process is in the group and that none would be frozen
// there. The usual case, in which it does not exist, costs one call for each
// hierarchy.
func (g *Group) claim() error {
	g.foreign.Store(true)
	for _, h := range g.host.hierarchies {
		pids, err := processesBelow(g.dir(h), nil)
		if err != nil && !gone(err) {
			return g.fail("create", err)
		}
		if len(pids) > 0 {
			return errkind.Exists.Errorf("cgroup %s already holds processes", g.path)
		}
	}
	if exists(g.trackerDir()) {
		if frozen, _ := g.Frozen(); frozen {
			return errkind.Conflict.Errorf("cgroup %s is frozen", g.path)
		}
	}
	g.foreign.Store(false)
	return nil
}

func (g *Group) build(ctx context.Context, p *plan, pid int) error {
	if g.unit != "" {
		if err := g.startScope(ctx, p, pid); err != nil {
			return err
		}
	}
	adopted, err := g.makeDirs()
	if err != nil {
		return err
	}
	if err := g.enableControllers(p); err != nil {
		return err
	}
	if err := g.apply(p, adopted); err != nil {
		return err
	}
	if pid == 0 {
		return nil
	}
	for _, h := range g.host.hierarchies {
		if h.v2 && g.unit != "" {
			continue // systemd has moved it
		}
		if err := writeFile(g.dir(h)+"/cgroup.procs", strconv.Itoa(pid)); err != nil {
			return err
		}
	}
	return nil
}

// makeDirs makes the group in each hierarchy, and reports whether it takes over
// a directory that someone else made.
func (g *Group) makeDirs() (adopted bool, err error) {
	var unmask bool
	for i, h := range g.host.hierarchies {
		dir := g.dir(h)
		err := makeDir(h, dir, groupMode)
		if errors.Is(err, fs.ErrExist) && g.unit == "" && marked(dir, groupMode) && removeTree(dir) == nil {
			// An earlier container's limits must not carry over.
			err = makeDir(h, dir, groupMode)
		}
		if errors.Is(err, fs.ErrExist) {
			adopted = adopted || g.unit == "" || !h.v2
			continue
		}
		if err != nil {
			return false, err
		}
		// A container that runs as a user must be able to read its own limits.
		if unmask = unmask || i == 0 && masked(dir); unmask {
			if err := os.Chmod(dir, os.ModeSticky|0o755); err != nil {
				return false, err
			}
		}
	}
	return adopted, nil
}

// makeDir makes dir and its parents. The error is fs.ErrExist if dir was there.
func makeDir(h *hierarchy, dir string, mode uint32) error {
	err := mkdir(dir, mode)
	// A parent that was just made can go again with a sibling's Destroy.
	for tries := 0; gone(err) && len(path.Dir(dir)) > len(h.mount) && tries < 100; tries++ {
		if err = makeDir(h, path.Dir(dir), ancestorMode); err == nil || errors.Is(err, fs.ErrExist) {
			err = mkdir(dir, mode)
		}
	}
	if !h.v2 && h.has("cpuset") && mode == groupMode && (err == nil || errors.Is(err, fs.ErrExist)) {
		if err := inheritCpuset(h, dir, err == nil); err != nil {
			return err
		}
	}
	return err
}

// inheritCpuset gives a v1 cpuset its parent's CPUs and memory nodes, and does
// the same for ancestors that have none. Until then no task can join it.
func inheritCpuset(h *hierarchy, dir string, isNew bool) error {
	if isNew {
		// Each change to a balanced cpuset, and its removal, rebuilds the scheduler's
		// domains by a walk over all cpusets. Below a balanced root the flag has no
		// other effect.
		if balanced, _ := readFile(h.mount + "/cpuset.sched_load_balance"); balanced == "1" {
			if err := writeFile(dir+"/cpuset.sched_load_balance", "0"); err != nil {
				return err
			}
		}
	}
	for _, file := range []string{"/cpuset.cpus", "/cpuset.mems"} {
		if _, err := inherit(h, dir, file); err != nil {
			return err
		}
	}
	return nil
}

func inherit(h *hierarchy, dir, file string) (string, error) {
	value, err := readFile(dir + file)
	if err != nil || value != "" || dir == h.mount {
		return value, err
	}
	if value, err = inherit(h, path.Dir(dir), file); err != nil {
		return "", err
	}
	return value, writeFile(dir+file, value)
}
