package translate

import (
	"fmt"
	"slices"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/rlimit"
)

const unlimited = unix.RLIM_INFINITY

// limit is a resource's default, and the highest hard limit that this runtime can give.
type limit struct{ soft, hard, ceiling uint64 }

// probeRlimits covers every resource, so that a container inherits no limit from whoever started
// the daemon. The values are the kernel's own, except that processes and core dumps are left to
// the pod's cgroup and the node's core pattern, and open files get a limit that is roomy, yet small
// enough for programs that loop over it or size a table by it.
func probeRlimits(canRaise bool) ([]limit, error) {
	threads, err := readNumber("/proc/sys/kernel/threads-max")
	if err != nil {
		return nil, err
	}
	files, err := readNumber("/proc/sys/fs/nr_open")
	if err != nil {
		return nil, err
	}
	signals := uint64(threads / 2)
	limits := slices.Repeat([]limit{{unlimited, unlimited, unlimited}}, len(rlimit.Names))
	limits[unix.RLIMIT_MEMLOCK] = limit{8 << 20, 8 << 20, unlimited}
	limits[unix.RLIMIT_MSGQUEUE] = limit{819200, 819200, unlimited}
	limits[unix.RLIMIT_NICE] = limit{0, 0, unlimited}
	limits[unix.RLIMIT_NOFILE] = limit{1 << 20, 1 << 20, uint64(files)}
	limits[unix.RLIMIT_RTPRIO] = limit{0, 0, unlimited}
	limits[unix.RLIMIT_SIGPENDING] = limit{signals, signals, unlimited}
	limits[unix.RLIMIT_STACK] = limit{8 << 20, unlimited, unlimited}
	if canRaise {
		return limits, nil
	}
	for i := range limits {
		var own unix.Rlimit
		if err := unix.Getrlimit(i, &own); err != nil {
			return nil, fmt.Errorf("read the runtime's %s: %w", rlimit.Names[i], err)
		}
		limits[i].ceiling = min(limits[i].ceiling, own.Max)
	}
	return limits, nil
}

// defaultRlimits lays the overrides over the defaults, later ones winning, and lowers each limit to
// what the host can give.
func (h *Host) defaultRlimits(overrides []specs.POSIXRlimit) ([]specs.POSIXRlimit, error) {
	limits := slices.Clone(h.rlimits)
	for _, override := range overrides {
		i := slices.Index(rlimit.Names, override.Type)
		if i < 0 {
			return nil, errkind.Invalid.Errorf("resource limit %q does not exist", override.Type)
		}
		if override.Soft > override.Hard {
			return nil, errkind.Invalid.Errorf("%s has a soft limit of %d, above its hard limit of %d", override.Type, override.Soft, override.Hard)
		}
		limits[i].soft, limits[i].hard = override.Soft, override.Hard
	}
	clamped := make([]specs.POSIXRlimit, len(limits))
	for i, l := range limits {
		clamped[i] = specs.POSIXRlimit{Type: rlimit.Names[i], Soft: min(l.soft, l.ceiling), Hard: min(l.hard, l.ceiling)}
	}
	return clamped, nil
}
