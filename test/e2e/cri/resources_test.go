package cri_test

import (
	"fmt"
	"testing"

	"google.golang.org/grpc/codes"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/test/internal/rig"
)

func update(r *rig.Rig, id string, resources *runtimeapi.LinuxContainerResources) error {
	_, err := r.CRI.UpdateContainerResources(r.Context(), &runtimeapi.UpdateContainerResourcesRequest{ContainerId: id, Linux: resources})
	return err
}

func TestAContainerIsResizedInPlace(t *testing.T) {
	r, pod := start(t)
	id := r.Create(pod, idle(r, "c"))
	r.Must(update(r, id, &runtimeapi.LinuxContainerResources{CpuQuota: 50_000}))
	r.Must(r.CRI.Start(r.Context(), id))
	limits := "cd /sys/fs/cgroup; cat " + byCgroupVersion("memory/memory.limit_in_bytes cpu/cpu.cfs_quota_us cpu/cpu.cfs_period_us", "memory.max cpu.max")
	for _, memory := range []int64{256 << 20, 64 << 20} {
		r.Must(update(r, id, &runtimeapi.LinuxContainerResources{MemoryLimitInBytes: memory}))
		same(t, "the limits", sh(r, id, limits), fmt.Sprint(memory, " 50000 100000"))
	}

	if err := update(r, id, &runtimeapi.LinuxContainerResources{MemoryLimitInBytes: 32 << 20, CpusetCpus: "4000"}); err == nil {
		t.Error("a processor that does not exist was accepted")
	}
	r.Restart()
	same(t, "the limits after a refused update", sh(r, id, limits), "67108864 50000 100000")
	status := r.Status(id).Resources.Linux
	same(t, "the status", []int64{status.MemoryLimitInBytes, status.CpuQuota, status.CpuShares, status.OomScoreAdj}, []int64{64 << 20, 50_000, 102, 990})
}

func TestACpusetBindsTheContainerAndItsExecs(t *testing.T) {
	r, pod := start(t)
	config := idle(r, "c")
	config.Linux.Resources.CpusetCpus, config.Linux.Resources.CpusetMems = "0", "0"
	same(t, "processors", sh(r, r.Run(pod, config), "grep -h Cpus_allowed_list /proc/1/status /proc/self/status | cut -f2"), "0 0")
}

func TestUnifiedKeysNeedCgroupV2(t *testing.T) {
	r, pod := start(t)
	config := idle(r, "c")
	config.Linux.Resources.Unified = map[string]string{"memory.oom.group": "1"}
	if cgroupV2() {
		same(t, "the key", r.Exec(r.Run(pod, config), "cat", "/sys/fs/cgroup/memory.oom.group"), "1")
		return
	}
	_, err := r.CRI.Create(r.Context(), pod, config)
	rig.WantError(t, err, codes.FailedPrecondition, "memory.oom.group", "cgroup v2")
}

// A host may lack either controller, and must then say so.
func TestHugePagesAndSwapAreLimitedOrRefused(t *testing.T) {
	r, pod := start(t)
	for _, c := range []struct {
		words, file, want string
		resources         *runtimeapi.LinuxContainerResources
	}{
		{"hugetlb", byCgroupVersion("hugetlb/hugetlb.2MB.limit_in_bytes", "hugetlb.2MB.max"), "4194304",
			&runtimeapi.LinuxContainerResources{HugepageLimits: []*runtimeapi.HugepageLimit{{PageSize: "2MB", Limit: 4 << 20}}}},
		{"swap", byCgroupVersion("memory/memory.memsw.limit_in_bytes", "memory.swap.max"), byCgroupVersion("100663296", "33554432"),
			&runtimeapi.LinuxContainerResources{MemoryLimitInBytes: 64 << 20, MemorySwapLimitInBytes: 96 << 20}},
	} {
		config := idle(r, c.words)
		config.Linux.Resources = c.resources
		if id, err := r.CRI.Run(r.Context(), pod, config); err != nil {
			rig.WantError(t, err, codes.FailedPrecondition, c.words)
		} else {
			same(t, c.file, r.Exec(id, "cat", "/sys/fs/cgroup/"+c.file), c.want)
		}
	}
}

func TestAPodsResourcesAreRecorded(t *testing.T) {
	r, pod := start(t)
	_, err := r.CRI.UpdatePodSandboxResources(r.Context(), &runtimeapi.UpdatePodSandboxResourcesRequest{
		PodSandboxId: pod.ID, Resources: &runtimeapi.LinuxContainerResources{CpuShares: 512}, Overhead: &runtimeapi.LinuxContainerResources{CpuShares: 8},
	})
	r.Must(err)
	r.Restart()
	same(t, "shares", inspect(r, "inspectp", pod.ID, "{{.info.resources.cpu.shares}} {{.info.overhead.cpu.shares}}"), "512 8")
}
