package oci_test

import (
	"fmt"
	"os"
	"runtime"
	"strings"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"
)

// status prints fields of /proc/self/status.
func status(fields string) string { return "grep -E '^(" + fields + "):' /proc/self/status; " }

func capabilityMask(numbers ...int) string {
	var mask uint64
	for _, n := range numbers {
		mask |= 1 << n
	}
	return fmt.Sprintf("%016x", mask)
}

func TestDefaultProcess(t *testing.T) {
	b := newBundle(t, "echo $$ $HOME $PWD; id -u; id -G; umask; touch /writable; "+status("Cap..."))
	standard := capabilityMask(unix.CAP_NET_RAW, unix.CAP_NET_BIND_SERVICE, unix.CAP_AUDIT_READ, unix.CAP_AUDIT_WRITE,
		unix.CAP_DAC_OVERRIDE, unix.CAP_SETFCAP, unix.CAP_SETPCAP, unix.CAP_SETGID, unix.CAP_SETUID, unix.CAP_MKNOD,
		unix.CAP_CHOWN, unix.CAP_FOWNER, unix.CAP_FSETID, unix.CAP_KILL, unix.CAP_SYS_CHROOT)
	b.wantOutput("1 /root /", "0", "0", "0022",
		"CapInh: "+capabilityMask(), "CapPrm: "+standard, "CapEff: "+standard, "CapBnd: "+standard, "CapAmb: "+capabilityMask())
	want(t, "the root is writable", exists(b.path("rootfs/writable")), true)
}

func TestArgumentsEnvironmentAndWorkingFolder(t *testing.T) {
	b := newBundle(t, "")
	b.write("rootfs/opt/tool", "#!/bin/sh\nprintf '[%s]' \"$@\" \"$TEXT\" \"$PWD\"")
	b.spec.Process.Args = []string{"tool", "", "two words", "$x"}
	b.spec.Process.Env = []string{"PATH=/missing:/opt:/bin", "TEXT=a=b ü"}
	b.spec.Process.Cwd = "/var/www"
	b.wantOutput("[][two words][$x][a=b ü][/var/www]")

	b.spec.Process.Args, b.spec.Process.Cwd = []string{"./tool"}, "/opt"
	b.wantOutput("[a=b ü][/opt]")
}

func TestUserGroupsUmaskAndHome(t *testing.T) {
	b := newBundle(t, status("Uid|Gid|Groups|CapEff")+"umask; echo $HOME")
	b.spec.Process.User = specs.User{UID: 33, GID: 44, AdditionalGids: []uint32{66, 55}, Umask: new(uint32(0o77))}
	b.spec.Process.Capabilities = nil
	b.wantOutput("Uid: 33 33 33 33", "Gid: 44 44 44 44", "Groups: 44 55 66", "CapEff: "+capabilityMask(), "0077", "/var/www")

	b.spec.Process.User = specs.User{UID: 12345}
	b.spec.Process.Args[2] = "echo $HOME"
	b.wantOutput("/")
	b.spec.Process.Env = append(b.spec.Process.Env, "HOME=/given")
	b.wantOutput("/given")
}

func TestResourceLimits(t *testing.T) {
	b := newBundle(t, "ulimit -Sn; ulimit -Hn; ulimit -Sc; ulimit -Hc")
	b.spec.Process.Rlimits = []specs.POSIXRlimit{{Type: "RLIMIT_NOFILE", Soft: 100, Hard: 200}, {Type: "RLIMIT_CORE"}}
	b.wantOutput("100", "200", "0", "0")
}

func TestAllFiveCapabilitySets(t *testing.T) {
	b := newBundle(t, status("Cap..."))
	b.spec.Process.User.UID = 1000
	b.spec.Process.Capabilities = &specs.LinuxCapabilities{
		Bounding:    []string{"CAP_CHOWN", "CAP_KILL", "CAP_NET_RAW"},
		Permitted:   []string{"CAP_CHOWN", "CAP_KILL"},
		Effective:   []string{"CAP_KILL"},
		Inheritable: []string{"CAP_CHOWN", "CAP_KILL"},
		Ambient:     []string{"CAP_KILL"},
	}
	// execve leaves a user who is not root the ambient set.
	kill := capabilityMask(unix.CAP_KILL)
	b.wantOutput("CapInh: "+capabilityMask(unix.CAP_CHOWN, unix.CAP_KILL), "CapPrm: "+kill, "CapEff: "+kill,
		"CapBnd: "+capabilityMask(unix.CAP_CHOWN, unix.CAP_KILL, unix.CAP_NET_RAW), "CapAmb: "+kill)
}

func TestUnknownCapabilityIsAWarningOrAnErrorByVersion(t *testing.T) {
	b := newBundle(t, "")
	b.grant("CAP_TELEPORT")
	r := b.tryRun()
	r.ok(t)
	wantContains(t, r.stderr, "warning", "CAP_TELEPORT")

	b.spec.Version = "1.0.0"
	b.wantRefusal("CAP_TELEPORT")
}

func TestNoNewPrivileges(t *testing.T) {
	b := newBundle(t, "")
	must(t, os.Chmod(b.write("rootfs/bin/euid", read(t, b.path("rootfs/bin/probe"))+"\x00"), 0o755|os.ModeSetuid))
	b.spec.Process.Args = []string{"/bin/euid"}
	b.spec.Process.User.UID = 1000
	b.wantOutput("Effective uid: 1000")
	b.spec.Process.NoNewPrivileges = false
	b.wantOutput("Effective uid: 0")
}

func TestOOMScoreIsSetOrInherited(t *testing.T) {
	b := newBundle(t, "cat /proc/self/oom_score_adj")
	b.save()
	want(t, "inherited score", b.outcome(inShell("echo 777 > /proc/self/oom_score_adj", b.command("run", b.id))).ok(t), "777")
	b.spec.Process.OOMScoreAdj = new(900)
	b.wantOutput("900")
}

func TestSchedulerAndIOPriority(t *testing.T) {
	b := newBundle(t, "cut -d ' ' -f 19,41 /proc/self/stat; ionice -p $$")
	b.spec.Process.Scheduler = &specs.Scheduler{Policy: specs.SchedBatch, Nice: 19}
	b.spec.Process.IOPriority = &specs.LinuxIOPriority{Class: specs.IOPRIO_CLASS_BE, Priority: 6}
	b.wantOutput(fmt.Sprint("19 ", unix.SCHED_BATCH), "best-effort: prio 6")
}

// lastCPU returns one of the CPUs that the tests may use.
func lastCPU(t *testing.T) string {
	var set unix.CPUSet
	must(t, unix.SchedGetaffinity(0, &set))
	cpu := 1023
	for !set.IsSet(cpu) {
		cpu--
	}
	return fmt.Sprint(cpu)
}

func TestExecCPUAffinity(t *testing.T) {
	b, cpu := newBundle(t, forever), lastCPU(t)
	b.spec.Process.ExecCPUAffinity = &specs.CPUAffinity{Initial: cpu, Final: cpu}
	b.start()
	wantLines(t, b.shell(status("Cpus_allowed_list")), "Cpus_allowed_list: "+cpu)
}

func TestPersonality(t *testing.T) {
	if runtime.GOARCH != "amd64" {
		t.Skip("not every arm64 processor runs programs of 32 bits")
	}
	b := newBundle(t, "uname -m")
	b.spec.Linux.Personality = &specs.LinuxPersonality{Domain: specs.PerLinux32}
	b.wantOutput("i686")
}

func TestMemoryPolicy(t *testing.T) {
	if !exists("/proc/self/numa_maps") {
		t.Skip("the kernel has no NUMA support")
	}
	b := newBundle(t, "head -n 1 /proc/self/numa_maps | cut -d ' ' -f 2")
	b.spec.Linux.MemoryPolicy = &specs.LinuxMemoryPolicy{
		Mode: specs.MpolBind, Nodes: "0", Flags: []specs.MemoryPolicyFlagType{specs.MpolFStaticNodes},
	}
	b.wantOutput("bind=static:0")
}

func TestSessionKeyringIsNewUnlessDeclined(t *testing.T) {
	b := newBundle(t, "cat /proc/keys")
	b.spec.Linux.MaskedPaths = nil
	wantContains(t, b.tryRun().ok(t), b.id)
	// Another ID, since the kernel collects the first keyring at its leisure.
	if other := b.id[1:] + "-2"; strings.Contains(b.ok("run", "--no-new-keyring", other), other) {
		t.Error("a keyring was made despite --no-new-keyring")
	}
}

func TestContainerInheritsNothingByAccident(t *testing.T) {
	b := newBundle(t, "")
	b.spec.Process.Env = []string{"PATH=/bin"}
	b.spec.Process.Args = []string{"cat", "/proc/self/timerslack_ns", "/proc/self/status", "/proc/self/environ"}
	b.save()
	plain := b.ok("run", b.id)
	odd := b.outcome(inShell(`umask 077; trap "" USR1 PIPE HUP; export SECRET=1; echo 777 >/proc/$$/timerslack_ns; taskset -cp `+lastCPU(t)+` $$ > /dev/null`, b.command("run", b.id))).ok(t)

	_, cpus, _ := strings.Cut(plain, "Cpus_allowed:")
	cpus, _, _ = strings.Cut(cpus, "\n")
	wantContains(t, odd, "Umask:\t0022", "SigBlk:\t0000000000000000", "SigIgn:\t0000000000000000", "Cpus_allowed:"+cpus)
	want(t, "timer slack", strings.Fields(odd)[0], "50000")
	want(t, "environment", odd[strings.LastIndex(odd, "\n")+1:], "PATH=/bin\x00HOME=/root\x00")
}

func TestUserStartsInAPrivateFolderAndReopensItsStreams(t *testing.T) {
	b := newBundle(t, "pwd > /dev/stdout; echo > /dev/stderr; cat /dev/stdin")
	must(t, os.Mkdir(b.path("rootfs/private"), 0o700))
	must(t, os.Chown(b.path("rootfs/private"), 1000, 1000))
	b.spec.Process.User, b.spec.Process.Cwd, b.spec.Process.Capabilities = specs.User{UID: 1000, GID: 1000}, "/private", nil
	b.wantOutput("/private")
}
