package cgroup

import (
	"strings"
	"time"
)

// tick is the unit of cpuacct.stat: USER_HZ is 100 on amd64 and arm64.
const tick = 10 * time.Millisecond

func (m *meter) readV1(h *hierarchy) {
	for _, controller := range h.controllers {
		switch {
		case controller == "cpuacct":
			m.cpuacct()
		case controller == "memory":
			m.memoryV1()
		case !m.all:
		case controller == "cpu":
			m.cpuV1()
		case controller == "cpuset":
			m.stats.CPU.CPUs, m.stats.CPU.Mems = m.list("cpuset.effective_cpus"), m.list("cpuset.effective_mems")
		case controller == "blkio":
			m.blkio()
		case controller == "pids":
			m.pids()
		case controller == "hugetlb":
			m.hugePages(m.counterV1)
		}
	}
}

func (m *meter) cpuacct() {
	cpu := &m.stats.CPU
	cpu.Usage = nanoseconds(m.number("cpuacct.usage"))
	if !m.all {
		return
	}
	ticks := m.table("cpuacct.stat")
	cpu.User, cpu.System = nanoseconds(ticks["user"]*uint64(tick)), nanoseconds(ticks["system"]*uint64(tick))
	for usage := range strings.FieldsSeq(m.text("cpuacct.usage_percpu")) {
		cpu.PerCPU = append(cpu.PerCPU, nanoseconds(number(usage)))
	}
}

func (m *meter) cpuV1() {
	cpu, stat := &m.stats.CPU, m.table("cpu.stat")
	cpu.Periods, cpu.ThrottledPeriods = stat["nr_periods"], stat["nr_throttled"]
	cpu.Throttled = nanoseconds(stat["throttled_time"])
	cpu.Shares, cpu.Quota, cpu.Period = m.number("cpu.shares"), m.limit("cpu.cfs_quota_us"), m.number("cpu.cfs_period_us")
}

func (m *meter) memoryV1() {
	memory, stat := &m.stats.Memory, m.text("memory.stat")
	for key, value := range pairs(stat) {
		switch key {
		case "total_rss":
			memory.RSS = number(value)
		case "total_cache":
			memory.Cache = number(value)
		case "total_mapped_file":
			memory.MappedFile = number(value)
		case "total_inactive_file":
			memory.InactiveFile = number(value)
		case "total_pgfault":
			memory.PageFaults = number(value)
		case "total_pgmajfault":
			memory.MajorPageFaults = number(value)
		case "total_swap":
			memory.Swap.Usage = number(value)
		}
	}
	memory.Usage, memory.Limit = m.number("memory.usage_in_bytes"), m.limit("memory.limit_in_bytes")
	if memory.Limit != Unlimited {
		if total := m.limit("memory.memsw.limit_in_bytes"); total != Unlimited {
			memory.Swap.Limit = total - min(total, memory.Limit)
		}
	}
	if !m.all {
		return
	}
	memory.Raw = tableOf(stat)
	memory.Peak, memory.Failures = m.number("memory.max_usage_in_bytes"), m.number("memory.failcnt")
	memory.Swap.Failures = m.number("memory.memsw.failcnt")
	memory.Kernel, memory.KernelTCP = m.counterV1("memory.kmem."), m.counterV1("memory.kmem.tcp.")
	memory.OOMKills = m.table("memory.oom_control")["oom_kill"]
	if soft := m.limit("memory.soft_limit_in_bytes"); soft != Unlimited {
		memory.Reservation = soft
	}
}

func (m *meter) counterV1(prefix string) Counter {
	return Counter{
		Usage:    m.number(prefix + "usage_in_bytes"),
		Peak:     m.number(prefix + "max_usage_in_bytes"),
		Limit:    m.limit(prefix + "limit_in_bytes"),
		Failures: m.number(prefix + "failcnt"),
	}
}

func (m *meter) blkio() {
	m.stats.IO.addV1(m.text("blkio.throttle.io_service_bytes_recursive"), func(d *DeviceIO) [3]*uint64 {
		return [3]*uint64{&d.ReadBytes, &d.WriteBytes, &d.DiscardBytes}
	})
	m.stats.IO.addV1(m.text("blkio.throttle.io_serviced_recursive"), func(d *DeviceIO) [3]*uint64 {
		return [3]*uint64{&d.Reads, &d.Writes, &d.Discards}
	})
}

// addV1 reads lines such as "8:0 Read 4096" into a device's counters for reads,
// writes and discards.
func (s *IOStats) addV1(text string, counters func(*DeviceIO) [3]*uint64) {
	for device, rest := range pairs(text) {
		operation, count, _ := strings.Cut(rest, " ")
		for i, name := range [...]string{"Read", "Write", "Discard"} {
			if operation == name {
				*counters(s.device(device))[i] = number(count)
			}
		}
	}
}
