// Package cgroups tests, through CRI, what depends on the cgroup driver and version.
package cgroups

import (
	"fmt"
	"os"
	"strings"
	"testing"

	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/internal/testnode"
	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/rig"
)

func TestMain(m *testing.M) { testnode.Main(m) }

// systemd removes a scope as soon as it is empty, which races with reading its count.
func TestEachOOMKillIsReportedAndNoOtherKillIs(t *testing.T) {
	r := rig.New(t, daemon.Options{})
	pod := r.RunPod(kubelet.HostNetworkPodConfig("hogs"))
	bystander := r.Shell(pod, "bystander", "exec sleep 999")
	for i := range 6 {
		hog := kubelet.ContainerConfig(fmt.Sprint("hog", i), r.Busybox(), "dd", "if=/dev/zero", "of=/dev/null", "bs=64M")
		hog.Linux.Resources.MemoryLimitInBytes, hog.Linux.Resources.MemorySwapLimitInBytes = 8<<20, 8<<20
		if _, err := os.Stat("/sys/fs/cgroup/cgroup.controllers"); err == nil && i%2 == 0 {
			hog.Linux.Resources.Unified = map[string]string{"memory.oom.group": "1"}
		}
		if status := r.WaitExit(r.Run(pod, hog)); status.Reason != "OOMKilled" || status.ExitCode != 137 {
			t.Errorf("hog %d ended as %s with code %d", i, status.Reason, status.ExitCode)
		}
	}
	r.Stop(bystander, 0)
	if status := r.WaitExit(bystander); status.Reason == "OOMKilled" {
		t.Error("a container that was stopped is blamed for its neighbours' kills")
	}
}

func TestAPodWithAProcessOneRunsWithAndWithoutAParent(t *testing.T) {
	r := rig.New(t, daemon.Options{})
	for _, parent := range []string{kubelet.CgroupParent(), ""} {
		config := kubelet.HostNetworkPodConfig("shared")
		config.Linux.CgroupParent = parent
		config.Linux.SecurityContext.NamespaceOptions.Pid = runtimeapi.NamespaceMode_POD
		pod := r.RunPod(config)
		id := r.Shell(pod, "app", "exec sleep 999")
		if own := r.Exec(id, "cat", "/proc/1/cgroup"); !strings.Contains(own, pod.ID) {
			t.Errorf("with the parent %q, process 1 is not in a cgroup of its own:\n%s", parent, own)
		}
		stats, err := r.CRI.PodSandboxStats(r.Context(), &runtimeapi.PodSandboxStatsRequest{PodSandboxId: pod.ID})
		r.Must(err)
		if stats.GetStats().GetLinux().GetMemory().GetWorkingSetBytes().GetValue() == 0 {
			t.Errorf("with the parent %q, the pod uses no memory: %v", parent, stats)
		}
		r.Must(r.CRI.RemovePod(r.Context(), pod.ID))
	}
}
