package seccomp

import (
	"errors"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"
)

// flagTsync has no constant in runtime-spec's Go package.
const flagTsync specs.LinuxSeccompFlag = "SECCOMP_FILTER_FLAG_TSYNC"

// Actions returns the actions that a profile may use.
func Actions() []specs.LinuxSeccompAction {
	return []specs.LinuxSeccompAction{
		specs.ActAllow, specs.ActErrno, specs.ActKill, specs.ActKillProcess, specs.ActKillThread,
		specs.ActLog, specs.ActNotify, specs.ActTrace, specs.ActTrap,
	}
}

// Operators returns the comparisons that a profile may use.
func Operators() []specs.LinuxSeccompOperator {
	return []specs.LinuxSeccompOperator{
		specs.OpEqualTo, specs.OpGreaterEqual, specs.OpGreaterThan, specs.OpLessEqual,
		specs.OpLessThan, specs.OpMaskedEqual, specs.OpNotEqual,
	}
}

// Architectures returns the architectures that a profile may list. Those that
// this machine cannot run need no code.
func Architectures() []specs.Arch {
	return []specs.Arch{
		specs.ArchAARCH64, specs.ArchARM, specs.ArchLOONGARCH64, specs.ArchM68K,
		specs.ArchMIPS, specs.ArchMIPS64, specs.ArchMIPS64N32,
		specs.ArchMIPSEL, specs.ArchMIPSEL64, specs.ArchMIPSEL64N32,
		specs.ArchPARISC, specs.ArchPARISC64, specs.ArchPPC, specs.ArchPPC64, specs.ArchPPC64LE,
		specs.ArchRISCV64, specs.ArchS390, specs.ArchS390X, specs.ArchSH, specs.ArchSHEB,
		specs.ArchX32, specs.ArchX86, specs.ArchX86_64,
	}
}

// KnownFlags returns the flags that a profile may use.
func KnownFlags() []specs.LinuxSeccompFlag {
	return []specs.LinuxSeccompFlag{
		flagTsync, specs.LinuxSeccompFlagLog, specs.LinuxSeccompFlagSpecAllow, specs.LinuxSeccompFlagWaitKillableRecv,
	}
}

// SupportedFlags returns those of KnownFlags that the running kernel has.
func SupportedFlags() []specs.LinuxSeccompFlag {
	flags := KnownFlags()
	if !kernelWaitsKillably() {
		flags = flags[:len(flags)-1]
	}
	return flags
}

// kernelWaitsKillably probes for the one flag that is younger than Linux 5.14.
// The kernel checks the flags before it reads the program, which is missing.
func kernelWaitsKillably() bool {
	const flags = unix.SECCOMP_FILTER_FLAG_NEW_LISTENER | unix.SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV
	_, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, flags, 0)
	return errors.Is(errno, unix.EFAULT)
}
