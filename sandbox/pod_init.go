package sandbox

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"k8s.io/klog/v2"

	"github.com/cri-oci/cri-oci/internal/capability"
	"github.com/cri-oci/cri-oci/internal/cgroup"
	"github.com/cri-oci/cri-oci/oci"
	"github.com/cri-oci/cri-oci/sandbox/internal/keeper"
)

// A pod whose containers share a PID namespace has a process 1 of its own, here called init.

// initCgroupFile, in a pod's folder, names the driver and cgroup of the pod's process 1. It is
// written first, so that the process can be ended whatever becomes of the pod's record.
const initCgroupFile = "init.cgroup"

// initOOMScore spares process 1, whose end is the whole pod's.
const initOOMScore = -998

func (b *podBuilder) planInit(shared *oci.Shared) error {
	shared.CgroupsPath = b.driver.Path(b.pod.view().CgroupParent, b.pod.id)
	if capability.CanRaiseLimits() {
		shared.OOMScoreAdj = new(initOOMScore)
	}
	return os.WriteFile(filepath.Join(b.dir, initCgroupFile), []byte(string(b.driver)+" "+shared.CgroupsPath), 0o600)
}

func (b *podBuilder) watchInit(ctx context.Context) error {
	if b.init.PID == 0 {
		return nil
	}
	b.pod.record.Set(func(r *podRecord) { r.InitPID = b.init.PID })
	_, err := b.keeper.Watch(ctx, keeper.Spec{ID: b.pod.id, Process: b.init})
	return err
}

// followInit makes the pod not ready when its process 1 dies. No process can enter its PID namespace after that.
func (n *Node) followInit(p *pod) {
	if process := n.keeper.Process(p.id); process != nil {
		process.OnExit(func(keeper.Exit) {
			if p.doomed.Err() == nil {
				klog.InfoS("A pod's process 1 has died", "pod", p.view().Name)
				n.debts.Owe(n.stopOf(p))
			}
		})
	}
}

func (t *podTeardown) killInit(ctx context.Context) error {
	text, err := os.ReadFile(filepath.Join(t.podDir(t.pod.id), initCgroupFile))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if driver, path, found := strings.Cut(string(text), " "); found {
		group, err := t.cgroups.Group(cgroup.Driver(driver), path)
		if err == nil {
			err = group.Destroy()
		}
		if err != nil {
			return fmt.Errorf("end process 1: %w", err)
		}
	}
	// The keeper does not list a process whose record is torn, but has its file.
	if t.pod.view().PID != ScopePod && t.keeper.Process(t.pod.id) == nil {
		return nil
	}
	return t.keeper.Forget(ctx, t.pod.id)
}
