package seccomp

import (
	"fmt"
	"slices"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

const (
	argumentCount = 6
	maxErrno      = 4095
)

// A policy is a profile that has been checked.
type policy struct {
	abis     []abi // the native one first
	fallback action
	entries  []entry
	flags    uint32
	notify   bool
}

// An entry gives rules to each of several calls.
type entry struct {
	names []string
	rules []rule
}

// A rule takes its action when all of its conditions hold.
type rule struct {
	action     action
	conditions []specs.LinuxSeccompArg
}

// An action is a filter's return value.
type action uint32

func (a action) kind() uint32 { return uint32(a) & unix.SECCOMP_RET_ACTION_FULL }

// rank orders actions as the kernel does: the lower, the more restrictive.
func (a action) rank() int32 { return int32(a.kind()) }

func invalid(field, format string, args ...any) error {
	return errkind.Invalid.Errorf("linux.seccomp.%s: %s", field, fmt.Sprintf(format, args...))
}

func parse(profile *specs.LinuxSeccomp, native abi) (*policy, error) {
	var p policy
	var err error
	if p.fallback, err = parseAction(profile.DefaultAction, profile.DefaultErrnoRet); err != nil {
		return nil, invalid("defaultAction", "%v", err)
	}
	if p.abis, err = parseArchitectures(profile.Architectures, native); err != nil {
		return nil, err
	}
	p.notify = profile.DefaultAction == specs.ActNotify
	for i, call := range profile.Syscalls {
		rules, err := parseRules(fmt.Sprintf("syscalls[%d]", i), call)
		if err != nil {
			return nil, err
		}
		p.entries = append(p.entries, entry{call.Names, rules})
		p.notify = p.notify || call.Action == specs.ActNotify
	}
	switch {
	case profile.ListenerPath != "":
	case p.notify:
		return nil, invalid("listenerPath", "%s needs the socket of an agent", specs.ActNotify)
	case profile.ListenerMetadata != "":
		return nil, invalid("listenerMetadata", "it is set, and listenerPath is not")
	}
	if p.flags, err = parseFlags(profile.Flags, p.notify); err != nil {
		return nil, err
	}
	return &p, nil
}

func parseAction(name specs.LinuxSeccompAction, errno *uint) (action, error) {
	var kind action
	var limit uint
	switch name {
	case specs.ActKill, specs.ActKillThread:
		kind = unix.SECCOMP_RET_KILL_THREAD
	case specs.ActKillProcess:
		kind = unix.SECCOMP_RET_KILL_PROCESS
	case specs.ActTrap:
		kind = unix.SECCOMP_RET_TRAP
	case specs.ActErrno:
		kind, limit = unix.SECCOMP_RET_ERRNO, maxErrno
	case specs.ActNotify:
		kind = unix.SECCOMP_RET_USER_NOTIF
	case specs.ActTrace:
		kind, limit = unix.SECCOMP_RET_TRACE, unix.SECCOMP_RET_DATA
	case specs.ActLog:
		kind = unix.SECCOMP_RET_LOG
	case specs.ActAllow:
		kind = unix.SECCOMP_RET_ALLOW
	default:
		return 0, fmt.Errorf("%q is not a seccomp action", name)
	}
	switch {
	case errno == nil && limit == 0:
		return kind, nil
	case errno == nil:
		return kind | action(unix.EPERM), nil
	case limit == 0:
		return 0, fmt.Errorf("%s takes no error number, and %d is given", name, *errno)
	case *errno > limit:
		return 0, fmt.Errorf("%s takes an error number up to %d, and %d is given", name, limit, *errno)
	}
	return kind | action(*errno), nil
}

func parseArchitectures(names []specs.Arch, native abi) ([]abi, error) {
	for i, name := range names {
		if !slices.Contains(Architectures(), name) {
			return nil, invalid(fmt.Sprintf("architectures[%d]", i), "%q is not a seccomp architecture", name)
		}
	}
	return slices.DeleteFunc(native.family(), func(a abi) bool {
		return a != native && !slices.Contains(names, a.name())
	}), nil
}

func parseRules(field string, call specs.LinuxSyscall) ([]rule, error) {
	if len(call.Names) == 0 || slices.Contains(call.Names, "") {
		return nil, invalid(field+".names", "a name is missing")
	}
	act, err := parseAction(call.Action, call.ErrnoRet)
	if err != nil {
		return nil, invalid(field+".action", "%v", err)
	}
	var tested [argumentCount]bool
	var repeats bool
	for i, arg := range call.Args {
		if arg.Index >= argumentCount {
			return nil, invalid(fmt.Sprintf("%s.args[%d].index", field, i), "%d is not between 0 and %d", arg.Index, argumentCount-1)
		}
		if !slices.Contains(Operators(), arg.Op) {
			return nil, invalid(fmt.Sprintf("%s.args[%d].op", field, i), "%q is not a seccomp operator", arg.Op)
		}
		repeats = repeats || tested[arg.Index]
		tested[arg.Index] = true
	}
	if !repeats {
		return []rule{{act, call.Args}}, nil
	}
	// libseccomp cannot test an argument twice in a rule, so runc reads such a
	// list as alternatives, and profiles are written to that.
	rules := make([]rule, len(call.Args))
	for i := range rules {
		rules[i] = rule{act, call.Args[i : i+1]}
	}
	return rules, nil
}

func parseFlags(names []specs.LinuxSeccompFlag, notify bool) (uint32, error) {
	var flags uint32
	if notify {
		flags |= unix.SECCOMP_FILTER_FLAG_NEW_LISTENER
	}
	if names == nil {
		// Before Linux 5.16 a filter also switches on costly speculation
		// barriers. Engines count on the runtime to leave them off.
		flags |= unix.SECCOMP_FILTER_FLAG_SPEC_ALLOW
	}
	for i, name := range names {
		switch name {
		case flagTsync:
			// The process that loads the filter has one thread.
		case specs.LinuxSeccompFlagLog:
			flags |= unix.SECCOMP_FILTER_FLAG_LOG
		case specs.LinuxSeccompFlagSpecAllow:
			flags |= unix.SECCOMP_FILTER_FLAG_SPEC_ALLOW
		case specs.LinuxSeccompFlagWaitKillableRecv:
			if !notify {
				continue // Nothing will wait, and the kernel refuses the flag alone.
			}
			if !kernelWaitsKillably() {
				return 0, errkind.Unsupported.Errorf("linux.seccomp.flags[%d]: %s needs Linux 5.19", i, name)
			}
			flags |= unix.SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV
		default:
			return 0, invalid(fmt.Sprintf("flags[%d]", i), "%q is not a seccomp flag", name)
		}
	}
	return flags, nil
}
