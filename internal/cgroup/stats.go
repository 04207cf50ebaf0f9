package cgroup

import (
	"math"
	"time"
)

// Unlimited is the value of a limit that is not set.
const Unlimited = math.MaxUint64

// Stats is what a group uses and may use. What the host does not count is zero.
// Summary fills the fields that are marked so, and Stats fills all.
type Stats struct {
	Time   time.Time // summary
	CPU    CPUStats
	Memory MemoryStats
	IO     IOStats
	PIDs   PIDStats
	// HugePages is keyed by page size, such as "2MB".
	HugePages map[string]Counter
}

// CPUStats is a group's use of processors.
type CPUStats struct {
	Usage        time.Duration // summary
	Pressure     *Pressure     // summary
	User, System time.Duration
	// PerCPU is counted on v1 only.
	PerCPU []time.Duration

	Periods, ThrottledPeriods uint64
	Throttled                 time.Duration

	// Shares is on the scale of v1; a v2 weight is converted back.
	Shares uint64
	// Quota and Period are in microseconds. Quota may be Unlimited.
	Quota, Period uint64
	// CPUs and Mems are those that the group may use.
	CPUs, Mems []uint16
}

// MemoryStats is a group's use of memory, in bytes, nested groups included.
type MemoryStats struct {
	Counter // Usage and Limit are in the summary
	// Swap is swap alone, also on v1. Usage and Limit are in the summary.
	Swap Counter

	// These are in the summary. WorkingSet is Usage less InactiveFile.
	WorkingSet, RSS, Cache, MappedFile, InactiveFile uint64
	PageFaults, MajorPageFaults                      uint64
	Pressure                                         *Pressure

	Kernel, KernelTCP Counter
	// Reservation is the soft limit of v1 or memory.low. It is 0 when not set.
	Reservation uint64
	OOMKills    uint64
	// Raw is memory.stat, whose keys differ between v1 and v2.
	Raw map[string]uint64
}

// Counter is a quantity that the kernel charges against a limit.
type Counter struct {
	Usage, Peak uint64
	// Limit may be Unlimited.
	Limit uint64
	// Failures counts the times that the limit was hit.
	Failures uint64
}

// IOStats is a group's use of block devices.
type IOStats struct {
	Pressure *Pressure // summary
	Devices  []DeviceIO
}

// DeviceIO is a group's traffic to one block device.
type DeviceIO struct {
	Major, Minor                        uint64
	ReadBytes, WriteBytes, DiscardBytes uint64
	Reads, Writes, Discards             uint64
}

// PIDStats counts a group's threads.
type PIDStats struct {
	// Limit may be Unlimited.
	Current, Limit uint64
}

// Pressure says how long some, or all, of a group's tasks have waited for a
// resource. It is nil where the kernel does not track that.
type Pressure struct{ Some, Full Stall }

// Stall is one line of a pressure file.
type Stall struct {
	// The averages are percentages of the last 10, 60 and 300 seconds.
	Avg10, Avg60, Avg300 float64
	Total                time.Duration
}

// Summary reads what a kubelet asks for every few seconds, from as few files as
// the kernel allows. It has pressure only if the host runs v2 alone.
func (g *Group) Summary() (*Stats, error) { return g.measure(false) }

// Stats reads all that the kernel counts for the group.
func (g *Group) Stats() (*Stats, error) { return g.measure(true) }

func (g *Group) measure(all bool) (*Stats, error) {
	s := &Stats{Time: time.Now()}
	s.CPU.Quota, s.PIDs.Limit = Unlimited, Unlimited
	s.Memory.Limit, s.Memory.Swap.Limit = Unlimited, Unlimited
	found := false
	for _, h := range g.host.hierarchies {
		if !all && !h.has("memory") && !h.has("cpuacct") && !g.host.Unified() {
			continue
		}
		dir, err := openDirectory(g.dir(h))
		if gone(err) {
			continue // a kubelet makes a pod's group in the hierarchies that it knows
		}
		if err != nil {
			return nil, g.fail("measure", err)
		}
		m := meter{directory: dir, stats: s, all: all}
		if h.v2 {
			m.readV2(h)
		} else {
			m.readV1(h)
		}
		dir.close()
		if m.absent && !exists(dir.path) {
			return nil, g.missing("measure") // it went meanwhile, and would seem idle
		}
		if m.err != nil {
			return nil, g.fail("measure", m.err)
		}
		found = true
	}
	if !found {
		return nil, g.missing("measure")
	}
	s.Memory.WorkingSet = s.Memory.Usage - min(s.Memory.Usage, s.Memory.InactiveFile)
	return s, nil
}
