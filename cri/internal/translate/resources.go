package translate

import (
	"cmp"
	"maps"
	"slices"

	"github.com/opencontainers/runtime-spec/specs-go"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

const minOOMScoreAdj, maxOOMScoreAdj = -1000, 1000

func (c *container) setResources() error {
	request := c.request.GetLinux().GetResources()
	if err := c.host.cgroups.applyResources(c.spec.Linux.Resources, request); err != nil {
		return err
	}
	// The score is always set, or the container would inherit the runtime's protection.
	score := int(request.GetOomScoreAdj())
	if base := c.spec.Process.OOMScoreAdj; request == nil && base != nil {
		score = *base
	}
	c.spec.Process.OOMScoreAdj = new(max(score, c.host.minOOMScoreAdj))
	return nil
}

// Update translates the limits that a request changes. Those that it leaves at zero stay as they are.
// So does the OOM score, which a kubelet sends again with each resize, and which no runtime applies
// to processes that already run.
func (t *Translator) Update(request *runtimeapi.UpdateContainerResourcesRequest) (*specs.LinuxResources, error) {
	if err := checkMessage(request.ProtoReflect()); err != nil {
		return nil, err
	}
	resources := &specs.LinuxResources{}
	return resources, t.host.cgroups.applyResources(resources, request.GetLinux())
}

// PodResources translates a pod's totals; nil stays nil.
func PodResources(total, overhead *runtimeapi.LinuxContainerResources) (_, _ *specs.LinuxResources, _ error) {
	translatedTotal, totalErr := podResources(total)
	translatedOverhead, overheadErr := podResources(overhead)
	return translatedTotal, translatedOverhead, cmp.Or(totalErr, overheadErr)
}

// podResources describes a cgroup that the kubelet manages, so it is not held to what this host's
// controllers offer.
func podResources(request *runtimeapi.LinuxContainerResources) (*specs.LinuxResources, error) {
	if request == nil {
		return nil, nil
	}
	resources := &specs.LinuxResources{}
	return resources, Cgroups{Unified: true, Hugetlb: true, Swap: true}.applyResources(resources, request)
}

func (c Cgroups) applyResources(resources *specs.LinuxResources, request *runtimeapi.LinuxContainerResources) error {
	if request == nil {
		return nil
	}
	if err := checkResources(request); err != nil {
		return err
	}
	applyCPU(resources, request)
	if err := c.applyMemory(resources, request); err != nil {
		return err
	}
	if err := c.applyHugepages(resources, request.GetHugepageLimits()); err != nil {
		return err
	}
	if unified := request.GetUnified(); len(unified) > 0 {
		if !c.Unified {
			return errkind.Unsupported.Errorf("unified resource %s needs cgroup v2", slices.Min(slices.Collect(maps.Keys(unified))))
		}
		if resources.Unified == nil {
			resources.Unified = make(map[string]string, len(unified))
		}
		maps.Copy(resources.Unified, unified)
	}
	return nil
}

func checkResources(request *runtimeapi.LinuxContainerResources) error {
	// Where -1 is allowed, it lifts the limit.
	for _, field := range [...]struct {
		name          string
		value, lowest int64
	}{
		{"cpu_period", request.GetCpuPeriod(), 0},
		{"cpu_quota", request.GetCpuQuota(), -1},
		{"cpu_shares", request.GetCpuShares(), 0},
		{"memory_limit_in_bytes", request.GetMemoryLimitInBytes(), -1},
		{"memory_swap_limit_in_bytes", request.GetMemorySwapLimitInBytes(), -1},
	} {
		if field.value < field.lowest {
			return errkind.Invalid.Errorf("%s is %d, which is below %d", field.name, field.value, field.lowest)
		}
	}
	if score := request.GetOomScoreAdj(); score < minOOMScoreAdj || score > maxOOMScoreAdj {
		return errkind.Invalid.Errorf("oom_score_adj is %d, which is outside %d to %d", score, minOOMScoreAdj, maxOOMScoreAdj)
	}
	return nil
}

func applyCPU(resources *specs.LinuxResources, request *runtimeapi.LinuxContainerResources) {
	var cpu specs.LinuxCPU
	if resources.CPU != nil {
		cpu = *resources.CPU
	}
	if period := request.GetCpuPeriod(); period != 0 {
		cpu.Period = new(uint64(period))
	}
	if quota := request.GetCpuQuota(); quota != 0 {
		cpu.Quota = &quota
	}
	if shares := request.GetCpuShares(); shares != 0 {
		cpu.Shares = new(uint64(shares))
	}
	cpu.Cpus = cmp.Or(request.GetCpusetCpus(), cpu.Cpus)
	cpu.Mems = cmp.Or(request.GetCpusetMems(), cpu.Mems)
	if cpu != (specs.LinuxCPU{}) {
		resources.CPU = &cpu
	}
}

func (c Cgroups) applyMemory(resources *specs.LinuxResources, request *runtimeapi.LinuxContainerResources) error {
	// The swap limit counts memory too, so one that equals the memory limit forbids swapping.
	// That is the default.
	limit := request.GetMemoryLimitInBytes()
	swap := cmp.Or(request.GetMemorySwapLimitInBytes(), limit)
	if swap == 0 {
		return nil
	}
	if resources.Memory == nil {
		resources.Memory = &specs.LinuxMemory{}
	}
	if limit != 0 {
		resources.Memory.Limit = &limit
	}
	switch {
	case swap > 0 && swap < limit:
		return errkind.Invalid.Errorf("memory_swap_limit_in_bytes is %d, below the memory limit of %d that it includes", swap, limit)
	case c.Swap:
		resources.Memory.Swap = &swap
	case swap != limit && swap != -1:
		return errkind.Unsupported.Errorf("a swap limit needs swap accounting, which this kernel has turned off")
	}
	return nil
}

func (c Cgroups) applyHugepages(resources *specs.LinuxResources, limits []*runtimeapi.HugepageLimit) error {
	for _, limit := range limits {
		size := limit.GetPageSize()
		if !c.Hugetlb {
			// A kubelet sends a zero for each page size that the pod did not ask for.
			if limit.GetLimit() == 0 {
				continue
			}
			return errkind.Unsupported.Errorf("a limit on %s huge pages needs the hugetlb cgroup controller, which this host lacks", size)
		}
		resources.HugepageLimits = slices.DeleteFunc(resources.HugepageLimits, func(l specs.LinuxHugepageLimit) bool { return l.Pagesize == size })
		resources.HugepageLimits = append(resources.HugepageLimits, specs.LinuxHugepageLimit{Pagesize: size, Limit: limit.GetLimit()})
	}
	return nil
}

// ResourceStatus reports the limits in force, in the form in which they were asked for.
func ResourceStatus(resources *specs.LinuxResources) *runtimeapi.LinuxContainerResources {
	if resources == nil {
		return &runtimeapi.LinuxContainerResources{}
	}
	status := &runtimeapi.LinuxContainerResources{Unified: resources.Unified}
	if cpu := resources.CPU; cpu != nil {
		status.CpuPeriod, status.CpuQuota, status.CpuShares = orZero(cpu.Period), orZero(cpu.Quota), orZero(cpu.Shares)
		status.CpusetCpus, status.CpusetMems = cpu.Cpus, cpu.Mems
	}
	if memory := resources.Memory; memory != nil {
		status.MemoryLimitInBytes, status.MemorySwapLimitInBytes = orZero(memory.Limit), orZero(memory.Swap)
	}
	for _, limit := range resources.HugepageLimits {
		status.HugepageLimits = append(status.HugepageLimits, &runtimeapi.HugepageLimit{PageSize: limit.Pagesize, Limit: limit.Limit})
	}
	return status
}

func orZero[T int64 | uint64](value *T) int64 {
	if value == nil {
		return 0
	}
	return int64(*value)
}
