package cgroup

import (
	"math"
	"strconv"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/cpulist"
	"github.com/cri-oci/cri-oci/internal/errkind"
)

// The ranges of v1 shares, whose default is 1024, and of v2 weights, 100.
const (
	minShares, maxShares = 2, 262144
	minWeight, maxWeight = 1, 10000
)

func (p *plan) cpu(c *specs.LinuxCPU) {
	if c == nil {
		return
	}
	if quota, _ := given(c.Quota); quota > 0 && c.Burst != nil && *c.Burst > uint64(quota) {
		p.refuse(errkind.Invalid, "cpu.burst", "is %d, more than cpu.quota, %d", *c.Burst, quota)
	}
	if p.onV2("cpu") {
		p.cpuV2(c)
	} else {
		p.cpuV1(c)
	}
	if c.Idle != nil {
		// It comes last, for the kernel takes no weight for an idle group. Linux
		// 5.14 lacks the file, and there no group is idle.
		p.add(setting{field: "cpu.idle", file: "cpu.idle", value: strconv.FormatInt(*c.Idle, 10), optional: *c.Idle == 0})
	}
	p.cpuset("cpu.cpus", "cpuset.cpus", c.Cpus)
	p.cpuset("cpu.mems", "cpuset.mems", c.Mems)
}

func (p *plan) cpuV1(c *specs.LinuxCPU) {
	if shares, ok := given(c.Shares); ok {
		p.set("cpu.shares", "cpu.shares", decimal(p.shares(shares)))
	}
	if period, ok := given(c.Period); ok {
		p.set("cpu.period", "cpu.cfs_period_us", decimal(period))
	}
	if quota, ok := given(c.Quota); ok {
		p.set("cpu.quota", "cpu.cfs_quota_us", p.limit("cpu.quota", quota, "-1"))
	}
	if c.Burst != nil {
		p.set("cpu.burst", "cpu.cfs_burst_us", decimal(*c.Burst))
	}
	if period, ok := given(c.RealtimePeriod); ok {
		p.set("cpu.realtimePeriod", "cpu.rt_period_us", decimal(period))
	}
	if runtime, ok := given(c.RealtimeRuntime); ok {
		p.set("cpu.realtimeRuntime", "cpu.rt_runtime_us", p.limit("cpu.realtimeRuntime", runtime, "-1"))
	}
}

func (p *plan) cpuV2(c *specs.LinuxCPU) {
	if shares, ok := given(c.Shares); ok {
		p.set("cpu.shares", "cpu.weight", decimal(weightOf(p.shares(shares))))
	}
	quota, hasQuota := given(c.Quota)
	period, hasPeriod := given(c.Period)
	switch {
	case hasQuota && hasPeriod:
		p.set("cpu.quota", "cpu.max", p.limit("cpu.quota", quota, "max")+" "+decimal(period))
	case hasQuota:
		p.set("cpu.quota", "cpu.max", p.limit("cpu.quota", quota, "max"))
	case hasPeriod:
		p.set("cpu.period", "cpu.max", "max "+decimal(period))
	}
	if c.Burst != nil {
		p.set("cpu.burst", "cpu.max.burst", decimal(*c.Burst))
	}
	if _, ok := given(c.RealtimePeriod); ok {
		p.refuseOnV2("cpu.realtimePeriod")
	}
	if _, ok := given(c.RealtimeRuntime); ok {
		p.refuseOnV2("cpu.realtimeRuntime")
	}
}

// shares refuses what the kernel would clamp in silence.
func (p *plan) shares(shares uint64) uint64 {
	if shares < minShares || shares > maxShares {
		p.refuse(errkind.Invalid, "cpu.shares", "is %d, outside %d to %d", shares, minShares, maxShares)
	}
	return shares
}

// weightOf converts v1 shares to a v2 weight. On logarithmic axes it is the
// parabola through the two minimums, the two defaults and the two maximums. A
// straight line would give a container with default shares 39, and so starve it
// beside the host's services, which have 100.
func weightOf(shares uint64) uint64 {
	switch {
	case shares <= minShares:
		return minWeight
	case shares >= maxShares:
		return maxWeight
	}
	x := math.Log2(float64(shares))
	// The margin keeps a rounding error from lifting an exact weight by one.
	return uint64(math.Ceil(math.Pow(10, (x-1)*(x+126)/612) - 1e-9))
}

// sharesOf is the inverse of weightOf, for reporting.
func sharesOf(weight uint64) uint64 {
	if weight < minWeight {
		return 0
	}
	x := (math.Sqrt(127*127+4*612*math.Log10(float64(weight))) - 125) / 2
	return uint64(math.Round(math.Exp2(x)))
}

func (p *plan) cpuset(f field, file, list string) {
	if list == "" {
		return
	}
	if _, err := cpulist.Parse(list); err != nil {
		p.refuse(errkind.Invalid, f, "is %q, not a list such as 0-3,7", list)
	}
	p.set(f, file, list)
}
