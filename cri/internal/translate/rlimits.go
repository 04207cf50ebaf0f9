package translate

import (
	"fmt"
	"slices"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

const unlimited = unix.RLIM_INFINITY

// rlimit is a resource's default, and the highest hard limit that this runtime can give.
type rlimit struct {
	name       string
	resource   int
	soft, hard uint64
	ceiling    uint64
}

// probeRlimits names every resource, so that a container inherits no limit from whoever started
// the daemon. The values are the kernel's own, except that processes and core dumps are left to
// the pod's cgroup and the node's core pattern, and open files get a limit that is roomy, yet small
// enough for programs that loop over it or size a table by it.
func probeRlimits(canRaise bool) ([]rlimit, error) {
	threads, err := readNumber("/proc/sys/kernel/threads-max")
	if err != nil {
		return nil, err
	}
	files, err := readNumber("/proc/sys/fs/nr_open")
	if err != nil {
		return nil, err
	}
	signals := uint64(threads / 2)
	limits := []rlimit{
		{"RLIMIT_AS", unix.RLIMIT_AS, unlimited, unlimited, unlimited},
		{"RLIMIT_CORE", unix.RLIMIT_CORE, unlimited, unlimited, unlimited},
		{"RLIMIT_CPU", unix.RLIMIT_CPU, unlimited, unlimited, unlimited},
		{"RLIMIT_DATA", unix.RLIMIT_DATA, unlimited, unlimited, unlimited},
		{"RLIMIT_FSIZE", unix.RLIMIT_FSIZE, unlimited, unlimited, unlimited},
		{"RLIMIT_LOCKS", unix.RLIMIT_LOCKS, unlimited, unlimited, unlimited},
		{"RLIMIT_MEMLOCK", unix.RLIMIT_MEMLOCK, 8 << 20, 8 << 20, unlimited},
		{"RLIMIT_MSGQUEUE", unix.RLIMIT_MSGQUEUE, 819200, 819200, unlimited},
		{"RLIMIT_NICE", unix.RLIMIT_NICE, 0, 0, unlimited},
		{"RLIMIT_NOFILE", unix.RLIMIT_NOFILE, 1 << 20, 1 << 20, uint64(files)},
		{"RLIMIT_NPROC", unix.RLIMIT_NPROC, unlimited, unlimited, unlimited},
		{"RLIMIT_RSS", unix.RLIMIT_RSS, unlimited, unlimited, unlimited},
		{"RLIMIT_RTPRIO", unix.RLIMIT_RTPRIO, 0, 0, unlimited},
		{"RLIMIT_RTTIME", unix.RLIMIT_RTTIME, unlimited, unlimited, unlimited},
		{"RLIMIT_SIGPENDING", unix.RLIMIT_SIGPENDING, signals, signals, unlimited},
		{"RLIMIT_STACK", unix.RLIMIT_STACK, 8 << 20, unlimited, unlimited},
	}
	if canRaise {
		return limits, nil
	}
	for i := range limits {
		var own unix.Rlimit
		if err := unix.Getrlimit(limits[i].resource, &own); err != nil {
			return nil, fmt.Errorf("read the runtime's %s: %w", limits[i].name, err)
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
		i := slices.IndexFunc(limits, func(l rlimit) bool { return l.name == override.Type })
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
		clamped[i] = specs.POSIXRlimit{Type: l.name, Soft: min(l.soft, l.ceiling), Hard: min(l.hard, l.ceiling)}
	}
	return clamped, nil
}
