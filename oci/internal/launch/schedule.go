package launch

import (
	"fmt"
	"slices"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/oci/internal/stub"
)

// Each of these stands at the index of its number, or of its bit.
var (
	policies = []specs.LinuxSchedulerPolicy{
		specs.SchedOther, specs.SchedFIFO, specs.SchedRR, specs.SchedBatch, specs.SchedISO, specs.SchedIdle, specs.SchedDeadline,
	}
	schedulerFlags = []specs.LinuxSchedulerFlag{
		specs.SchedFlagResetOnFork, specs.SchedFlagReclaim, specs.SchedFlagDLOverrun, specs.SchedFlagKeepPolicy,
		specs.SchedFlagKeepParams, specs.SchedFlagUtilClampMin, specs.SchedFlagUtilClampMax,
	}
	ioClasses = []specs.IOPriorityClass{specs.IOPRIO_CLASS_RT, specs.IOPRIO_CLASS_BE, specs.IOPRIO_CLASS_IDLE} // from 1
)

func indexIn[T comparable](list []T, item T) stub.Int { return stub.Int(slices.Index(list, item)) }

// Schedule sets the scheduler and the I/O priority of the process that will run the program.
// It is done from outside, and last, because a process under SCHED_DEADLINE cannot fork.
func (l *Launch) Schedule(pid int) error {
	if s := l.Process.Scheduler; s != nil {
		attr := unix.SchedAttr{
			Policy: uint32(indexIn(policies, s.Policy)), Nice: s.Nice, Priority: uint32(s.Priority),
			Runtime: s.Runtime, Deadline: s.Deadline, Period: s.Period,
		}
		for _, flag := range s.Flags {
			attr.Flags |= 1 << indexIn(schedulerFlags, flag)
		}
		if err := unix.SchedSetAttr(pid, &attr, 0); err != nil {
			return fmt.Errorf("set the scheduler %s: %w", s.Policy, err)
		}
	}
	if io := l.Process.IOPriority; io != nil {
		const whoProcess, classShift = 1, 13
		priority := uintptr(indexIn(ioClasses, io.Class)+1)<<classShift | uintptr(io.Priority)
		if _, _, errno := unix.Syscall(unix.SYS_IOPRIO_SET, whoProcess, uintptr(pid), priority); errno != 0 {
			return fmt.Errorf("set the I/O priority: %w", errno)
		}
	}
	return nil
}
