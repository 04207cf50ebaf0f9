package cgroup

import (
	"context"
	"math"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// Update changes the resources that are given and keeps the others. Device
// rules, if there are any, replace the old ones as a whole. If a field is
// refused, none is changed.
func (g *Group) Update(ctx context.Context, resources *specs.LinuxResources) error {
	if resources == nil {
		return nil
	}
	now, err := g.Stats()
	if err != nil {
		return err
	}
	return g.fail("update", g.update(ctx, *resources, now))
}

func (g *Group) update(ctx context.Context, r specs.LinuxResources, now *Stats) error {
	r.CPU, r.Memory = completeCPU(r.CPU, now), completeMemory(r.Memory, now)
	p, err := g.host.plan(&r)
	if err != nil {
		return err
	}
	if err := checkUsage(r.Memory, now); err != nil {
		return err
	}
	if err := g.enableControllers(p); err != nil {
		return err
	}
	if g.unit != "" {
		return g.updateUnit(ctx, p)
	}
	return g.apply(p, true)
}

// completeCPU adds the quota to a lone period, and the reverse: cpu.max and
// systemd take them as a pair.
func completeCPU(c *specs.LinuxCPU, now *Stats) *specs.LinuxCPU {
	if c == nil {
		return nil
	}
	whole := *c
	_, hasQuota := given(c.Quota)
	_, hasPeriod := given(c.Period)
	switch {
	case hasQuota && !hasPeriod:
		whole.Period = &now.CPU.Period
	case hasPeriod && !hasQuota:
		whole.Quota = new(signed(now.CPU.Quota))
	}
	return &whole
}

// completeMemory adds the memory limit to a lone swap limit, which includes it.
func completeMemory(m *specs.LinuxMemory, now *Stats) *specs.LinuxMemory {
	if m == nil {
		return nil
	}
	whole := *m
	_, hasLimit := given(m.Limit)
	if swap, _ := given(m.Swap); swap > 0 && !hasLimit {
		whole.Limit = new(signed(now.Memory.Limit))
	}
	return &whole
}

// signed returns a limit as config.json writes it.
func signed(limit uint64) int64 {
	if limit > math.MaxInt64 {
		return -1
	}
	return int64(limit)
}

// checkUsage honours checkBeforeUpdate. Without it, v2 meets a limit below the
// memory in use by killing.
func checkUsage(m *specs.LinuxMemory, now *Stats) error {
	if m == nil {
		return nil
	}
	_, check := given(m.CheckBeforeUpdate)
	if limit, _ := given(m.Limit); check && limit > 0 && uint64(limit) < now.Memory.Usage {
		return errkind.Conflict.Errorf("%s is %d, less than the %d bytes in use", field("memory.limit"), limit, now.Memory.Usage)
	}
	return nil
}
