package oci_test

import (
	"encoding/json"
	"fmt"
	"os"
	"runtime"
	"strings"
	"testing"

	moby "github.com/moby/profiles/seccomp"
	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"
)

// denying returns a profile under which the calls fail with EPERM.
func denying(names ...string) *specs.LinuxSeccomp {
	return &specs.LinuxSeccomp{DefaultAction: specs.ActAllow, Syscalls: []specs.LinuxSyscall{{Names: names, Action: specs.ActErrno}}}
}

// call is a script that makes a system call, and prints OK or the error's name.
func call(nr int, args ...int) string {
	return fmt.Sprintf("probe syscall %d %s; ", nr, strings.Trim(fmt.Sprint(args), "[]"))
}

func TestSeccompActionsAndArguments(t *testing.T) {
	const nr = unix.SYS_GETPRIORITY
	b := newBundle(t, call(nr, 0, 0)+call(nr, 0, 0, 1)+call(nr, 0, 0, 2)+call(nr, 0, 0, 1<<32|1)+call(nr, 0, 0, 3)+call(nr, 0, 0, 4)+call(nr, 0, 0, 5)+"echo $?")
	when := func(value uint64, action specs.LinuxSeccompAction, errno *uint) specs.LinuxSyscall {
		return specs.LinuxSyscall{
			Names: []string{"getpriority", "no_such_call"}, Action: action, ErrnoRet: errno,
			Args: []specs.LinuxSeccompArg{{Index: 2, Op: specs.OpEqualTo, Value: value}},
		}
	}
	b.spec.Linux.Seccomp = &specs.LinuxSeccomp{
		DefaultAction: specs.ActAllow,
		Flags:         []specs.LinuxSeccompFlag{"SECCOMP_FILTER_FLAG_TSYNC", specs.LinuxSeccompFlagSpecAllow},
		Syscalls: []specs.LinuxSyscall{
			when(1, specs.ActErrno, nil), when(2, specs.ActErrno, new(uint(unix.EDOM))),
			when(3, specs.ActTrace, nil), when(4, specs.ActLog, nil), when(5, specs.ActKillProcess, nil),
		},
	}
	b.wantOutput("OK", "EPERM", "EDOM", "OK", "ENOSYS", "OK", fmt.Sprint(128+int(unix.SIGSYS)))
}

func TestDefaultSeccompProfileWithAndWithoutNoNewPrivileges(t *testing.T) {
	b := newBundle(t, status("NoNewPrivs|Seccomp")+call(unix.SYS_GETPID)+call(unix.SYS_UNSHARE, 0)+call(1000))
	b.spec.Linux.Seccomp = get(moby.GetDefaultProfile(b.spec))(t)
	b.spec.Process.User.UID = 1000
	b.wantOutput("NoNewPrivs: 1", "Seccomp: 2", "OK", "EPERM", "ENOSYS")
	b.spec.Process.NoNewPrivileges = false
	b.wantOutput("NoNewPrivs: 0", "Seccomp: 2", "OK", "EPERM", "ENOSYS")
}

func TestSeccompFilterCannotWedgeTheRuntime(t *testing.T) {
	b := newBundle(t, "")
	b.spec.Process.Args = []string{"true"}
	for _, b.spec.Process.NoNewPrivileges = range []bool{true, false} {
		b.spec.Linux.Seccomp = denying("read", "write", "sendmsg", "recvmsg", "close")
		b.wantOutput()
		for _, action := range []specs.LinuxSeccompAction{specs.ActErrno, specs.ActKillProcess} {
			b.spec.Linux.Seccomp = &specs.LinuxSeccomp{DefaultAction: action}
			want(t, "a program ran although all is denied", b.tryRun().code == 0, false)
			b.wantNothingLeft()
		}
	}
}

func TestSeccompAgentGetsTheListener(t *testing.T) {
	b, agent := newBundle(t, "("+call(unix.SYS_GETPRIORITY)+") > /tmp/result"), newReceiver(t)
	b.spec.Linux.Seccomp = &specs.LinuxSeccomp{
		DefaultAction: specs.ActAllow, ListenerPath: b.path("missing"), ListenerMetadata: "hint",
		Syscalls: []specs.LinuxSyscall{{Names: []string{"getpriority"}, Action: specs.ActNotify}},
	}
	b.tryRun().wantFailure(t, 1, "missing")
	b.wantNothingLeft()

	b.spec.Linux.Seccomp.ListenerPath = agent.path
	pid := b.start()
	message, listener := agent.receive(t)
	var state specs.ContainerProcessState
	must(t, json.Unmarshal(message, &state))
	want(t, "message", fmt.Sprintln(state.Fds, state.Pid, state.Metadata, state.State.ID), fmt.Sprintln("[seccompFd]", pid, "hint", b.id))

	answer(t, int(listener.Fd()), unix.EDOM)
	b.waitFile("/tmp/result", "EDOM")
}

func TestLabelsAreRefusedWhereTheyCannotBeHonoured(t *testing.T) {
	b := newBundle(t, "")
	b.spec.Process.ApparmorProfile = "no-such-profile"
	b.wantRefusal("AppArmor")

	b.spec.Process.ApparmorProfile, b.spec.Process.SelinuxLabel = "", "no_u:such_r:label_t:s0"
	b.wantRefusal("process.selinuxLabel")

	b.spec.Process.SelinuxLabel, b.spec.Linux.MountLabel = "", "no_u:such_r:label_t:s0"
	b.wantRefusal("linux.mountLabel")

	b.spec.Linux.MountLabel, b.spec.Linux.IntelRdt = "", &specs.LinuxIntelRdt{ClosID: "no-such-class"}
	b.wantRefusal("linux.intelRdt")
}

func TestDefaultAppArmorProfile(t *testing.T) {
	if enabled, _ := os.ReadFile("/sys/module/apparmor/parameters/enabled"); string(enabled) != "Y\n" {
		t.Skip("the kernel has no AppArmor")
	}
	b := newBundle(t, forever)
	b.spec.Process.ApparmorProfile = "cri-oci-default"
	b.spec.Linux.ReadonlyPaths = nil
	b.grant("CAP_SYS_ADMIN")
	b.start()
	wantLines(t, b.shell(`cat /proc/1/attr/current /proc/self/attr/current
		mount -t tmpfs tmpfs /tmp 2> /dev/null || echo no mount
		(echo 9 > /proc/sys/kernel/msgmax) 2> /dev/null || echo no sysctl
		echo 9 > /proc/sys/kernel/shmmni && echo shm
		sleep 1000 & readlink /proc/$!/cwd && kill $! && echo signal`),
		"cri-oci-default (enforce)", "cri-oci-default (enforce)", "no mount", "no sysctl", "shm", "/", "signal")
	b.ok("kill", b.id, "KILL")
	b.waitStatus(specs.StateStopped)
}

func TestSeccompCoversSubArchitectures(t *testing.T) {
	if runtime.GOARCH != "amd64" {
		t.Skip("x32 is a part of amd64")
	}
	const x32Bit = 0x40000000
	b := newBundle(t, call(x32Bit|unix.SYS_GETPRIORITY))
	b.spec.Linux.Seccomp = denying("getpriority")
	b.spec.Linux.Seccomp.Architectures = []specs.Arch{specs.ArchX86, specs.ArchX32}
	b.wantOutput("EPERM")
}
