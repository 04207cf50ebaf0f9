package seccomp

import (
	"encoding/json"
	"errors"
	"strings"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

func compileText(text string) (*Filter, error) {
	var profile specs.LinuxSeccomp
	if err := json.Unmarshal([]byte(text), &profile); err != nil {
		return nil, err
	}
	return Compile(&profile)
}

func mustCompile(t *testing.T, text string) *Filter {
	t.Helper()
	filter, err := compileText(text)
	if err != nil {
		t.Fatal(err)
	}
	return filter
}

func TestBadProfileIsRefusedWithItsField(t *testing.T) {
	withCall := func(call string) string { return `{"defaultAction":"SCMP_ACT_ALLOW","syscalls":[` + call + `]}` }
	for text, field := range map[string]string{
		`{}`: "defaultAction",
		`{"defaultAction":"SCMP_ACT_KILL","defaultErrnoRet":1}`:                                           "defaultAction",
		`{"defaultAction":"SCMP_ACT_ERRNO","defaultErrnoRet":4096}`:                                       "defaultAction",
		`{"defaultAction":"SCMP_ACT_ALLOW","architectures":["x86"]}`:                                      "architectures[0]",
		`{"defaultAction":"SCMP_ACT_ALLOW","flags":["FAST"]}`:                                             "flags[0]",
		`{"defaultAction":"SCMP_ACT_ALLOW","listenerMetadata":"x"}`:                                       "listenerMetadata",
		withCall(`{"names":["read"],"action":"SCMP_ACT_NOTIFY"}`):                                         "listenerPath",
		withCall(`{"action":"SCMP_ACT_LOG"}`):                                                             "syscalls[0].names",
		withCall(`{"names":["read"],"action":"DENY"}`):                                                    "syscalls[0].action",
		withCall(`{"names":["read"],"action":"SCMP_ACT_LOG","args":[{"op":"=="}]}`):                       "syscalls[0].args[0].op",
		withCall(`{"names":["read"],"action":"SCMP_ACT_LOG","args":[{"index":6}]}`):                       "syscalls[0].args[0].index",
		withCall(`{"action":"SCMP_ACT_LOG","names":[` + strings.Repeat(`"read",`, maxRules) + `"read"]}`): "syscalls",
	} {
		_, err := compileText(text)
		if !errors.Is(err, errkind.Invalid) || !strings.HasPrefix(err.Error(), "linux.seccomp."+field+": ") {
			t.Errorf("%.100s: got %v, want an error about %s", text, err, field)
		}
	}
}

func TestProfileTooLargeForTheKernelIsRefused(t *testing.T) {
	profile := &specs.LinuxSeccomp{DefaultAction: specs.ActAllow}
	for i := range uint64(1000) {
		profile.Syscalls = append(profile.Syscalls, specs.LinuxSyscall{
			Names: []string{"read"}, Action: specs.ActKill,
			Args: []specs.LinuxSeccompArg{{Op: specs.OpEqualTo, Value: i}, {Index: 1, Op: specs.OpEqualTo, Value: i}},
		})
	}
	if _, err := Compile(profile); err == nil || !strings.Contains(err.Error(), "the kernel takes 4096") {
		t.Errorf("got %v, want the kernel's limit", err)
	}
}

func TestOverlappingRulesTakeTheMostRestrictiveAction(t *testing.T) {
	m := load(t, mustCompile(t, `{"defaultAction":"SCMP_ACT_LOG","syscalls":[
		{"names":["read"],"action":"SCMP_ACT_ALLOW","args":[{"index":0,"op":"SCMP_CMP_LT","value":10}]},
		{"names":["read"],"action":"SCMP_ACT_KILL_PROCESS","args":[{"index":1,"op":"SCMP_CMP_EQ","value":7}]},
		{"names":["write"],"action":"SCMP_ACT_TRAP","args":[
			{"index":0,"op":"SCMP_CMP_EQ","value":1},{"index":0,"op":"SCMP_CMP_GT","value":5}]}]}`).Program)
	for _, c := range []struct {
		nr   uint32
		args [argumentCount]uint64
		want uint32
	}{
		{unix.SYS_READ, [...]uint64{3, 0, 5: 0}, unix.SECCOMP_RET_ALLOW},
		{unix.SYS_READ, [...]uint64{3, 7, 5: 0}, unix.SECCOMP_RET_KILL_PROCESS},
		{unix.SYS_READ, [...]uint64{10, 0, 5: 0}, unix.SECCOMP_RET_LOG},
		// Two conditions on one argument are alternatives.
		{unix.SYS_WRITE, [...]uint64{1, 5: 0}, unix.SECCOMP_RET_TRAP},
		{unix.SYS_WRITE, [...]uint64{5, 5: 0}, unix.SECCOMP_RET_LOG},
		{unix.SYS_WRITE, [...]uint64{6, 5: 0}, unix.SECCOMP_RET_TRAP},
	} {
		if got := m.run(nativeABI(), c.nr, c.args); got != c.want {
			t.Errorf("call %d with %v: got %#x, want %#x", c.nr, c.args, got, c.want)
		}
	}
}

func TestAllowsOnlyWhatNoArgumentCanChange(t *testing.T) {
	filter, err := Compile(defaultProfile(t))
	if err != nil {
		t.Fatal(err)
	}
	for nr, want := range map[uintptr]bool{
		unix.SYS_READ: true, unix.SYS_EXECVE: true, unix.SYS_CLOSE_RANGE: true,
		unix.SYS_MOUNT: false, unix.SYS_PERSONALITY: false, unix.SYS_CLONE: false, 5000: false,
	} {
		if got := filter.Allows(nr); got != want {
			t.Errorf("Allows(%d) = %t, want %t", nr, got, want)
		}
	}
}

func TestFlags(t *testing.T) {
	for text, want := range map[string]uint32{
		`"SCMP_ACT_LOG"`:            unix.SECCOMP_FILTER_FLAG_SPEC_ALLOW,
		`"SCMP_ACT_LOG","flags":[]`: 0,
		`"SCMP_ACT_LOG","flags":["SECCOMP_FILTER_FLAG_TSYNC","SECCOMP_FILTER_FLAG_LOG"]`: unix.SECCOMP_FILTER_FLAG_LOG,
		`"SCMP_ACT_LOG","flags":["SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV"]`:              0,
		`"SCMP_ACT_NOTIFY","flags":[],"listenerPath":"/agent"`:                           unix.SECCOMP_FILTER_FLAG_NEW_LISTENER,
	} {
		f := mustCompile(t, `{"defaultAction":`+text+`}`)
		if f.Flags != want || f.Notify != strings.Contains(text, "NOTIFY") {
			t.Errorf("%s: got flags %#x and notify %t, want flags %#x", text, f.Flags, f.Notify, want)
		}
	}
}

func TestDefaultProfileCompilesToASmallProgram(t *testing.T) {
	filter, err := Compile(defaultProfile(t))
	if err != nil {
		t.Fatal(err)
	}
	n := len(filter.Program) / unix.SizeofSockFilter
	t.Logf("%d instructions", n)
	if n > 350 {
		t.Errorf("the default profile takes %d instructions, want at most 350", n)
	}
}

func FuzzCompile(f *testing.F) {
	f.Add(`{"defaultAction":"SCMP_ACT_ERRNO","architectures":["SCMP_ARCH_X86"],"syscalls":[{"names":["socket","read"],
		"action":"SCMP_ACT_ALLOW","args":[{"index":1,"op":"SCMP_CMP_MASKED_EQ","value":4294967299,"valueTwo":1}]}]}`)
	f.Fuzz(func(t *testing.T, text string) {
		filter, err := compileText(text)
		if err != nil {
			return
		}
		verdict := load(t, filter.Program).run(nativeABI(), unix.SYS_READ, [argumentCount]uint64{})
		if filter.Allows(unix.SYS_READ) && verdict != unix.SECCOMP_RET_ALLOW && verdict != unix.SECCOMP_RET_LOG {
			t.Errorf("Allows says yes, and the program returns %#x", verdict)
		}
	})
}

func BenchmarkCompileDefaultProfile(b *testing.B) {
	profile := defaultProfile(b)
	for b.Loop() {
		if _, err := Compile(profile); err != nil {
			b.Fatal(err)
		}
	}
}
