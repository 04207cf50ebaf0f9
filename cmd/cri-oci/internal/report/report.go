// Package report holds the JSON that "runc events" prints, which others parse.
// Times are in nanoseconds, but for those of pressure, in microseconds.
package report

import "github.com/cri-oci/cri-oci/internal/cgroup"

// An Event is one line of output.
type Event struct {
	Type string `json:"type"`
	ID   string `json:"id"`
	Data *Stats `json:"data,omitempty"`
}

// Stats is the data of an event of the type "stats".
type Stats struct {
	CPU struct {
		Usage struct {
			Total  int64   `json:"total,omitempty"`
			PerCPU []int64 `json:"percpu,omitempty"`
			Kernel int64   `json:"kernel"`
			User   int64   `json:"user"`
		} `json:"usage"`
		Throttling struct {
			Periods          uint64 `json:"periods,omitempty"`
			ThrottledPeriods uint64 `json:"throttledPeriods,omitempty"`
			ThrottledTime    int64  `json:"throttledTime,omitempty"`
		} `json:"throttling"`
		PSI *pressure `json:"psi,omitempty"`
	} `json:"cpu"`
	CPUSet struct {
		CPUs []uint16 `json:"cpus,omitempty"`
		Mems []uint16 `json:"mems,omitempty"`
	} `json:"cpuset"`
	Memory struct {
		Cache     uint64            `json:"cache,omitempty"`
		Usage     counter           `json:"usage"`
		Swap      counter           `json:"swap"`
		Kernel    counter           `json:"kernel"`
		KernelTCP counter           `json:"kernelTCP"`
		Raw       map[string]uint64 `json:"raw,omitempty"`
		PSI       *pressure         `json:"psi,omitempty"`
	} `json:"memory"`
	PIDs struct {
		Current uint64 `json:"current,omitempty"`
		Limit   uint64 `json:"limit,omitempty"`
	} `json:"pids"`
	BlockIO struct {
		Bytes      []deviceValue `json:"ioServiceBytesRecursive,omitempty"`
		Operations []deviceValue `json:"ioServicedRecursive,omitempty"`
		PSI        *pressure     `json:"psi,omitempty"`
	} `json:"blkio"`
	HugePages map[string]counter `json:"hugetlb"`
}

type counter struct {
	Usage    uint64 `json:"usage,omitempty"`
	Peak     uint64 `json:"max,omitempty"`
	Limit    uint64 `json:"limit"`
	Failures uint64 `json:"failcnt"`
}

type deviceValue struct {
	Major uint64 `json:"major,omitempty"`
	Minor uint64 `json:"minor,omitempty"`
	Op    string `json:"op"`
	Value uint64 `json:"value,omitempty"`
}

type pressure struct {
	Some stall `json:"some"`
	Full stall `json:"full"`
}

type stall struct {
	Avg10  float64 `json:"avg10"`
	Avg60  float64 `json:"avg60"`
	Avg300 float64 `json:"avg300"`
	Total  int64   `json:"total"`
}

// From translates a cgroup's statistics.
func From(in *cgroup.Stats) *Stats {
	var out Stats
	out.setCPU(&in.CPU)
	out.setMemory(&in.Memory)
	out.setBlockIO(&in.IO)
	if out.PIDs.Current = in.PIDs.Current; in.PIDs.Limit != cgroup.Unlimited {
		out.PIDs.Limit = in.PIDs.Limit
	}
	out.HugePages = make(map[string]counter)
	for size, pages := range in.HugePages {
		out.HugePages[size] = counter(pages)
	}
	return &out
}

func (s *Stats) setCPU(in *cgroup.CPUStats) {
	usage, throttling := &s.CPU.Usage, &s.CPU.Throttling
	usage.Total, usage.Kernel, usage.User = in.Usage.Nanoseconds(), in.System.Nanoseconds(), in.User.Nanoseconds()
	for _, time := range in.PerCPU {
		usage.PerCPU = append(usage.PerCPU, time.Nanoseconds())
	}
	throttling.Periods, throttling.ThrottledPeriods = in.Periods, in.ThrottledPeriods
	throttling.ThrottledTime = in.Throttled.Nanoseconds()
	s.CPU.PSI = fromPressure(in.Pressure)
	s.CPUSet.CPUs, s.CPUSet.Mems = in.CPUs, in.Mems
}

func (s *Stats) setMemory(in *cgroup.MemoryStats) {
	m := &s.Memory
	m.Usage, m.Kernel, m.KernelTCP = counter(in.Counter), counter(in.Kernel), counter(in.KernelTCP)
	m.Cache, m.Raw, m.PSI = in.Cache, in.Raw, fromPressure(in.Pressure)
	// runc's "swap" is memory and swap together.
	m.Swap = counter{Usage: in.Usage + in.Swap.Usage, Limit: cgroup.Unlimited, Failures: in.Swap.Failures}
	if in.Limit != cgroup.Unlimited && in.Swap.Limit != cgroup.Unlimited {
		m.Swap.Limit = in.Limit + in.Swap.Limit
	}
}

func (s *Stats) setBlockIO(in *cgroup.IOStats) {
	io := &s.BlockIO
	for _, d := range in.Devices {
		io.Bytes = append(io.Bytes, deviceValue{d.Major, d.Minor, "Read", d.ReadBytes}, deviceValue{d.Major, d.Minor, "Write", d.WriteBytes})
		io.Operations = append(io.Operations, deviceValue{d.Major, d.Minor, "Read", d.Reads}, deviceValue{d.Major, d.Minor, "Write", d.Writes})
	}
	io.PSI = fromPressure(in.Pressure)
}

func fromPressure(in *cgroup.Pressure) *pressure {
	if in == nil {
		return nil
	}
	from := func(s cgroup.Stall) stall { return stall{s.Avg10, s.Avg60, s.Avg300, s.Total.Microseconds()} }
	return &pressure{from(in.Some), from(in.Full)}
}
