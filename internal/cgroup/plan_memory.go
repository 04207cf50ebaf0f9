package cgroup

import (
	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

func (p *plan) memory(m *specs.LinuxMemory) {
	if m == nil {
		return
	}
	limitFile, reservationFile, none := "memory.limit_in_bytes", "memory.soft_limit_in_bytes", "-1"
	if p.onV2("memory") {
		limitFile, reservationFile, none = "memory.max", "memory.low", "max"
	}
	if limit, ok := given(m.Limit); ok {
		p.set("memory.limit", limitFile, p.limit("memory.limit", limit, none))
	}
	if reservation, ok := given(m.Reservation); ok {
		p.set("memory.reservation", reservationFile, p.limit("memory.reservation", reservation, none))
	}
	p.swap(m)
	if kernel, ok := given(m.Kernel); ok && kernel != -1 { //nolint:staticcheck // deprecated, but bundles still set it
		p.refuse(errkind.Unsupported, "memory.kernel", "is no longer enforced by Linux; memory.limit covers kernel memory")
	}
	if m.UseHierarchy != nil && !*m.UseHierarchy {
		p.refuse(errkind.Unsupported, "memory.useHierarchy", "cannot be turned off since Linux 5.11")
	}
	if p.onV2("memory") {
		p.refuseLegacyMemory(m)
	} else {
		p.legacyMemory(m)
	}
}

// swap translates a limit on memory and swap together, which is how v1 counts.
// v2 limits swap alone.
func (p *plan) swap(m *specs.LinuxMemory) {
	limit, _ := given(m.Limit)
	total, ok := given(m.Swap)
	if !ok && limit != -1 {
		return
	}
	if !ok {
		total = -1 // lifting the memory limit lifts the one that includes it
	}
	s := setting{field: "memory.swap", optional: total == -1 || !hostSwaps()}
	switch {
	case total > 0 && limit <= 0:
		p.refuse(errkind.Invalid, s.field, "limits memory and swap together, so it needs memory.limit")
	case total > 0 && total < limit:
		p.refuse(errkind.Invalid, s.field, "is %d, less than memory.limit, %d, which it includes", total, limit)
	case !p.onV2("memory"):
		s.file, s.value = "memory.memsw.limit_in_bytes", p.limit(s.field, total, "-1")
		p.add(s)
	default:
		if total > 0 {
			total -= limit
		}
		s.file, s.value = "memory.swap.max", p.limit(s.field, total, "max")
		p.add(s)
	}
}

// hostSwaps reports whether there is any swap space to be limited.
func hostSwaps() bool {
	var info unix.Sysinfo_t
	return unix.Sysinfo(&info) != nil || info.Totalswap > 0
}

func (p *plan) legacyMemory(m *specs.LinuxMemory) {
	if tcp, ok := given(m.KernelTCP); ok {
		p.set("memory.kernelTCP", "memory.kmem.tcp.limit_in_bytes", p.limit("memory.kernelTCP", tcp, "-1"))
	}
	if m.Swappiness != nil {
		if *m.Swappiness > 100 {
			p.refuse(errkind.Invalid, "memory.swappiness", "is %d, outside 0 to 100", *m.Swappiness)
		}
		p.set("memory.swappiness", "memory.swappiness", decimal(*m.Swappiness))
	}
	if m.DisableOOMKiller != nil {
		value := "0"
		if *m.DisableOOMKiller {
			value = "1"
		}
		p.set("memory.disableOOMKiller", "memory.oom_control", value)
	}
}

func (p *plan) refuseLegacyMemory(m *specs.LinuxMemory) {
	if tcp, ok := given(m.KernelTCP); ok && tcp != -1 {
		p.refuseOnV2("memory.kernelTCP")
	}
	if m.Swappiness != nil {
		p.refuseOnV2("memory.swappiness")
	}
	if _, disabled := given(m.DisableOOMKiller); disabled {
		p.refuseOnV2("memory.disableOOMKiller")
	}
}

func (p *plan) refuseOnV2(f field) { p.refuse(errkind.Unsupported, f, "does not exist on cgroup v2") }
