package cadvisor

import (
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/cgroup"
)

func (s *series) addCgroup(stats *cgroup.Stats) {
	if stats == nil {
		return
	}
	s.addCPU(&stats.CPU)
	s.addMemory(&stats.Memory)
	s.addIO(&stats.IO)
	s.add(threads, stats.PIDs.Current)
	s.add(threadLimit, limitOrZero(stats.PIDs.Limit))
	for size, pages := range stats.HugePages {
		s.add(hugePagesUsage, pages.Usage, size)
		s.add(hugePagesPeak, pages.Peak, size)
	}
}

func (s *series) addCPU(cpu *cgroup.CPUStats) {
	s.add(cpuUsage, seconds(cpu.Usage), "total")
	s.add(cpuUser, seconds(cpu.User))
	s.add(cpuSystem, seconds(cpu.System))
	s.add(cpuShares, cpu.Shares)
	s.add(cpuPeriod, cpu.Period)
	// Dashboards divide by these, and expect no series where there is no quota.
	if cpu.Quota != cgroup.Unlimited {
		s.add(cpuQuota, cpu.Quota)
		s.add(cpuPeriods, cpu.Periods)
		s.add(cpuThrottledPeriods, cpu.ThrottledPeriods)
		s.add(cpuThrottled, seconds(cpu.Throttled))
	}
	s.addPressure(cpuStalled, cpuWaiting, cpu.Pressure)
}

func (s *series) addMemory(memory *cgroup.MemoryStats) {
	s.add(memoryUsage, memory.Usage)
	s.add(memoryPeak, memory.Peak)
	s.add(memoryWorkingSet, memory.WorkingSet)
	s.add(memoryRSS, memory.RSS)
	s.add(memoryCache, memory.Cache)
	s.add(memoryMapped, memory.MappedFile)
	s.add(memoryKernel, memory.Kernel.Usage)
	s.add(memorySwap, memory.Swap.Usage)
	s.add(memoryLimitHits, memory.Failures)
	s.add(oomKills, memory.OOMKills)
	for _, scope := range [...]string{"container", "hierarchy"} {
		s.add(pageFaults, memory.PageFaults, "pgfault", scope)
		s.add(pageFaults, memory.MajorPageFaults, "pgmajfault", scope)
	}
	s.add(memoryLimit, limitOrZero(memory.Limit))
	s.add(memoryReservation, limitOrZero(memory.Reservation))
	var together uint64
	if memory.Limit != cgroup.Unlimited && memory.Swap.Limit != cgroup.Unlimited {
		together = memory.Limit + memory.Swap.Limit
	}
	s.add(swapLimit, together)
	s.addPressure(memoryStalled, memoryWaiting, memory.Pressure)
}

func (s *series) addIO(io *cgroup.IOStats) {
	for _, device := range io.Devices {
		name := s.deviceName(unix.Mkdev(uint32(device.Major), uint32(device.Minor)))
		major, minor := strconv.FormatUint(device.Major, 10), strconv.FormatUint(device.Minor, 10)
		s.add(deviceBytes, device.ReadBytes, name, major, minor, "Read")
		s.add(deviceBytes, device.WriteBytes, name, major, minor, "Write")
		s.add(reads, device.Reads, name)
		s.add(readBytes, device.ReadBytes, name)
		s.add(writes, device.Writes, name)
		s.add(writtenBytes, device.WriteBytes, name)
	}
	s.addPressure(ioStalled, ioWaiting, io.Pressure)
}

func (s *series) addPressure(stalled, waiting metric, pressure *cgroup.Pressure) {
	if pressure != nil {
		s.add(stalled, seconds(pressure.Full.Total))
		s.add(waiting, seconds(pressure.Some.Total))
	}
}

// seconds rounds down, because the CRI's metrics are whole numbers.
func seconds(duration time.Duration) uint64 { return uint64(duration / time.Second) }

func limitOrZero(limit uint64) uint64 {
	if limit == cgroup.Unlimited {
		return 0
	}
	return limit
}
