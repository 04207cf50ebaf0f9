package oci_test

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"
)

func TestLargeConfiguration(t *testing.T) {
	b := newBundle(t, "echo $#; env | grep -c ^BIG; grep -c /many/ /proc/mounts; id -G | wc -w; ls /dev/many | wc -l")
	b.root += "/" + strings.Repeat("long", 50)
	must(t, os.Mkdir(b.root, 0o700))
	file := b.write("file", "")
	for i := range 300 {
		b.spec.Process.Args = append(b.spec.Process.Args, "word")
		b.spec.Process.Env = append(b.spec.Process.Env, fmt.Sprint("BIG", i, "=", strings.Repeat("x", 4000)))
		b.spec.Process.User.AdditionalGids = append(b.spec.Process.User.AdditionalGids, uint32(1000+i))
		b.share(file, fmt.Sprint("/many/file", i))
		b.mount(specs.Mount{Destination: fmt.Sprint("/many/dir", i), Type: "tmpfs", Source: "tmpfs"})
		b.spec.Linux.Devices = append(b.spec.Linux.Devices, specs.LinuxDevice{Path: fmt.Sprint("/dev/many/", i), Type: "c", Major: unusedMajor, Minor: int64(i)})
	}
	b.wantOutput("299", "300", "600", "301", "300")

	b.spec.Process.Env = []string{"HUGE=" + strings.Repeat("x", 4<<20)}
	b.tryRun().wantFailure(t, 1, "argument list too long")
}

func TestManyPreservedDescriptors(t *testing.T) {
	b := newBundle(t, "cat /proc/1/fd/242; true")
	b.save()
	cmd := b.command("run", "--preserve-fds", "240", b.id)
	files := b.files("early", "last")
	for range 239 {
		cmd.ExtraFiles = append(cmd.ExtraFiles, files[0])
	}
	cmd.ExtraFiles = append(cmd.ExtraFiles, files[1])
	want(t, "descriptor 242", b.outcome(cmd).ok(t), "last")
}

func TestTightLimitsBindTheProgramAndNotItsSetUp(t *testing.T) {
	b := newBundle(t, "")
	b.spec.Process.Args = []string{"sleep", "1000"}
	b.spec.Process.User.UID = 4321
	b.spec.Process.Rlimits = []specs.POSIXRlimit{
		{Type: "RLIMIT_NOFILE", Soft: 4, Hard: 4}, {Type: "RLIMIT_NPROC", Soft: 3, Hard: 3}, {Type: "RLIMIT_FSIZE"},
	}
	b.spec.Linux.Resources.Pids = &specs.LinuxPids{Limit: new(int64(3))}
	for _, b.spec.Linux.Seccomp = range []*specs.LinuxSeccomp{nil, denying("mkdirat")} {
		wantContains(t, strings.Join(strings.Fields(read(t, fmt.Sprintf("/proc/%d/limits", b.start()))), " "), "Max open files 4 4")
		want(t, "limit of an exec", b.shell("ulimit -n"), "4")
		b.ok("delete", "--force", b.id)
	}
}

func TestLimitThatIsNotConfiguredIsTheCallers(t *testing.T) {
	b := newBundle(t, "ulimit -Sn")
	b.spec.Process.Rlimits = nil
	b.save()
	want(t, "limit", b.outcome(inShell("ulimit -Sn 777", b.command("run", b.id))).ok(t), "777")
}

func TestTerminalsInAUserNamespace(t *testing.T) {
	b, engine := newBundle(t, "stat -c %u:%g $(tty); "+forever), newReceiver(t)
	b.userNamespace()
	b.spec.Process.Terminal, b.spec.Process.User.UID = true, 9
	b.tryRun("--detach", "--console-socket", engine.path).ok(t)
	_, master := engine.receive(t)
	want(t, "owner", readUntil(t, master, "\r\n"), "9:5\r\n")
	want(t, "owner for an exec", b.shell("stat -c %u:%g $(tty)", "--tty", "--user", "8"), "8:5")
}

func TestHookMayLeaveAProcessBehind(t *testing.T) {
	b := newBundle(t, "echo ran")
	b.hook("createRuntime", "sleep 1000 & echo $! > $SHARED/pid; head -c 3000000 /dev/zero")
	b.wantOutput("ran")
	host(t, "sh", "-c", "kill "+read(t, b.path("rootfs/tmp/pid")))
}

func TestSeccompAgentGetsAListenerForEachExec(t *testing.T) {
	b, agent := newBundle(t, forever), newReceiver(t)
	b.spec.Linux.Seccomp = &specs.LinuxSeccomp{
		DefaultAction: specs.ActAllow, ListenerPath: agent.path,
		Syscalls: []specs.LinuxSyscall{{Names: []string{"getpriority"}, Action: specs.ActNotify}},
	}
	b.start()
	agent.receive(t)
	b.shell(forever, "--detach", "--pid-file", b.path("pid"))
	message, _ := agent.receive(t)
	var state specs.ContainerProcessState
	must(t, json.Unmarshal(message, &state))
	want(t, "PID", fmt.Sprint(state.Pid), read(t, b.path("pid")))
}

func TestExecsThatRaceWithDeleteLeaveNothing(t *testing.T) {
	b := newBundle(t, forever)
	for range 5 {
		b.start()
		var all sync.WaitGroup
		for i := range 6 {
			cmd := b.command("exec", b.id, "sleep", "1000")
			if i == 3 {
				cmd = b.command("delete", "--force", b.id)
			}
			must(t, cmd.Start())
			all.Go(func() {
				if code := exitCode(cmd); i == 3 && code != 0 || i != 3 && code != 137 && code != 255 {
					t.Errorf("%q: exit code %d", cmd.Args[3:], code)
				}
			})
		}
		all.Wait()
		b.wantNothingLeft()
	}
}

func TestDamagedStateHidesNoOtherContainer(t *testing.T) {
	b := newBundle(t, forever)
	b.create()
	must(t, os.Mkdir(b.root+"/newer", 0o700))
	defer func() { must(t, os.RemoveAll(b.root+"/newer")) }()
	must(t, os.WriteFile(b.root+"/newer/state.json", []byte(`{"version":99}`), 0o600))

	r := b.try("list", "--quiet")
	want(t, "IDs", r.ok(t), b.id)
	wantContains(t, r.stderr, "newer", "version 99")
	b.try("delete", "--force", "newer").wantFailure(t, 1, "version 99")
	want(t, "the newer record", read(t, b.root+"/newer/state.json"), `{"version":99}`)
}

func TestContainerWhoseRecordIsTornIsStoppedAndCanBeDeleted(t *testing.T) {
	b := newBundle(t, "echo ran")
	must(t, os.Mkdir(b.root+"/"+b.id, 0o700))
	must(t, os.WriteFile(b.root+"/"+b.id+"/state.json", []byte(`{"version":1,"bun`), 0o600))
	want(t, "status", b.state().Status, specs.StateStopped)
	r := b.try("delete", b.id)
	r.ok(t)
	wantContains(t, r.stderr, "warning", "state.json is torn")
	b.wantOutput("ran") // The ID is free again.
}
