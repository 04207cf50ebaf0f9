package cgroup

import (
	"strconv"
	"strings"
)

// readV2 reads the unified hierarchy. On a hybrid host that has the pressure
// files, and whatever controller no v1 hierarchy has taken.
func (m *meter) readV2(h *hierarchy) {
	m.stats.CPU.Pressure = parsePressure(m.text("cpu.pressure"))
	if m.stats.CPU.Pressure != nil {
		m.stats.Memory.Pressure = parsePressure(m.text("memory.pressure"))
		m.stats.IO.Pressure = parsePressure(m.text("io.pressure"))
	}
	if h.mount == mountRoot || h.has("cpu") {
		m.cpuV2()
	}
	for _, controller := range h.controllers {
		switch {
		case controller == "memory":
			m.memoryV2()
		case !m.all:
		case controller == "cpuset":
			m.stats.CPU.CPUs, m.stats.CPU.Mems = m.list("cpuset.cpus.effective"), m.list("cpuset.mems.effective")
		case controller == "io":
			m.stats.IO.addV2(m.text("io.stat"))
		case controller == "pids":
			m.pids()
		case controller == "hugetlb":
			m.hugePages(m.counterV2)
		}
	}
}

func (m *meter) cpuV2() {
	cpu := &m.stats.CPU
	for key, value := range pairs(m.text("cpu.stat")) {
		switch key {
		case "usage_usec":
			cpu.Usage = microseconds(number(value))
		case "user_usec":
			cpu.User = microseconds(number(value))
		case "system_usec":
			cpu.System = microseconds(number(value))
		case "nr_periods":
			cpu.Periods = number(value)
		case "nr_throttled":
			cpu.ThrottledPeriods = number(value)
		case "throttled_usec":
			cpu.Throttled = microseconds(number(value))
		}
	}
	if m.all {
		quota, period, _ := strings.Cut(m.text("cpu.max"), " ")
		cpu.Shares, cpu.Quota, cpu.Period = sharesOf(m.number("cpu.weight")), limitOf(quota), number(period)
	}
}

func (m *meter) memoryV2() {
	memory, stat := &m.stats.Memory, m.text("memory.stat")
	for key, value := range pairs(stat) {
		switch key {
		case "anon":
			memory.RSS = number(value)
		case "file":
			memory.Cache = number(value)
		case "file_mapped":
			memory.MappedFile = number(value)
		case "inactive_file":
			memory.InactiveFile = number(value)
		case "pgfault":
			memory.PageFaults = number(value)
		case "pgmajfault":
			memory.MajorPageFaults = number(value)
		}
	}
	memory.Usage, memory.Limit = m.number("memory.current"), m.limit("memory.max")
	memory.Swap.Usage, memory.Swap.Limit = m.number("memory.swap.current"), m.limit("memory.swap.max")
	if !m.all {
		return
	}
	raw, events := tableOf(stat), m.table("memory.events")
	memory.Raw, memory.Reservation = raw, m.number("memory.low")
	memory.Peak, memory.Failures, memory.OOMKills = m.number("memory.peak"), events["max"], events["oom_kill"]
	memory.Swap.Peak, memory.Swap.Failures = m.number("memory.swap.peak"), m.table("memory.swap.events")["max"]
	// Before Linux 5.18 there are only the parts of the total.
	kernel := max(raw["kernel"], raw["kernel_stack"]+raw["pagetables"]+raw["percpu"]+raw["slab"])
	memory.Kernel, memory.KernelTCP = Counter{Usage: kernel, Limit: Unlimited}, Counter{Usage: raw["sock"], Limit: Unlimited}
}

func (m *meter) counterV2(prefix string) Counter {
	return Counter{
		Usage:    m.number(prefix + "current"),
		Limit:    m.limit(prefix + "max"),
		Failures: m.table(prefix + "events")["max"],
	}
}

// addV2 reads lines such as "8:0 rbytes=4096 wbytes=0 rios=1".
func (s *IOStats) addV2(text string) {
	for device, rest := range pairs(text) {
		d := s.device(device)
		for pair := range strings.FieldsSeq(rest) {
			switch key, value, _ := strings.Cut(pair, "="); key {
			case "rbytes":
				d.ReadBytes = number(value)
			case "wbytes":
				d.WriteBytes = number(value)
			case "dbytes":
				d.DiscardBytes = number(value)
			case "rios":
				d.Reads = number(value)
			case "wios":
				d.Writes = number(value)
			case "dios":
				d.Discards = number(value)
			}
		}
	}
}

// parsePressure reads lines such as "some avg10=0.12 avg60=0.00 avg300=0.00 total=35".
func parsePressure(text string) *Pressure {
	if text == "" {
		return nil
	}
	p := new(Pressure)
	for kind, rest := range pairs(text) {
		stall := &p.Some
		if kind == "full" {
			stall = &p.Full
		}
		for pair := range strings.SplitSeq(rest, " ") {
			switch key, value, _ := strings.Cut(pair, "="); key {
			case "avg10":
				stall.Avg10, _ = strconv.ParseFloat(value, 64)
			case "avg60":
				stall.Avg60, _ = strconv.ParseFloat(value, 64)
			case "avg300":
				stall.Avg300, _ = strconv.ParseFloat(value, 64)
			case "total":
				stall.Total = microseconds(number(value))
			}
		}
	}
	return p
}
