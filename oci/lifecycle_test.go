package oci

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

func TestAContainerGoesThroughItsStates(t *testing.T) {
	inBothRuntimes(t, func(t *testing.T, r *Runtime) {
		made, _ := create(t, r, shellBundle(t, "sleep 1000"), CreateOptions{})
		check(t, r.Close()) // a created container needs nobody
		c := must(r.Load(made.ID()))
		status := func() specs.ContainerState { return must(c.State()).Status }
		want(t, "state", status(), specs.StateCreated)
		check(t, c.Start(t.Context()))
		want(t, "state", status(), specs.StateRunning)
		wantError(t, c.Start(t.Context()), "is running")
		check(t, c.Pause(t.Context()))
		want(t, "state", status(), StatePaused)
		check(t, c.Signal(syscall.SIGKILL))
		check(t, c.Process().Wait(t.Context()))
		want(t, "state", status(), specs.StateStopped)
		wantError(t, c.Signal(syscall.SIGTERM), "not running")
		check(t, c.Delete(t.Context()))
		_, err := r.Load(c.ID())
		want(t, "not found", errors.Is(err, errkind.NotFound), true)
	})
}

const describeSelf = `hostname; id -u; echo $HOME; grep -E 'CapPrm|CapBnd|Seccomp:' /proc/self/status; ls /proc/self/fd; wc -c </proc/keys`

func TestTheFirstProcessAndAnExecAreConfinedAlike(t *testing.T) {
	const described = "box 0 / CapPrm: 0000000000000021 CapBnd: 0000000000000021 Seccomp: 2 0 1 2 3 0"
	for name, change := range map[string]func(*specs.Spec, *CreateOptions){
		"plain":             func(*specs.Spec, *CreateOptions) {},
		"no new privileges": func(s *specs.Spec, _ *CreateOptions) { s.Process.NoNewPrivileges = true },
		"user namespace":    func(s *specs.Spec, _ *CreateOptions) { mapUsers(s) },
		"no pivot":          func(_ *specs.Spec, o *CreateOptions) { o.NoPivot = true },
		"host PIDs":         func(s *specs.Spec, _ *CreateOptions) { s.Linux.Namespaces = s.Linux.Namespaces[1:] },
		"no mount namespace": func(s *specs.Spec, _ *CreateOptions) {
			s.Linux.Namespaces[1].Type = specs.CgroupNamespace
		},
		"time namespace": func(s *specs.Spec, _ *CreateOptions) {
			s.Linux.Namespaces = append(s.Linux.Namespaces, specs.LinuxNamespace{Type: specs.TimeNamespace})
		},
	} {
		t.Run(name, func(t *testing.T) {
			inBothRuntimes(t, func(t *testing.T, r *Runtime) {
				mounts := string(must(os.ReadFile("/proc/self/mountinfo")))
				b, options := shellBundle(t, describeSelf+"; exec sleep 1000 >&- 2>&-"), CreateOptions{}
				change(b.Spec, &options)
				c, output := create(t, r, b, options)
				check(t, c.Start(t.Context()))
				want(t, "the first process", strings.Join(strings.Fields(output()), " "), described)
				want(t, "the exec", strings.Join(strings.Fields(execIn(t, c, describeSelf)), " "), described)
				check(t, c.Delete(t.Context()))
				want(t, "the host's mount table", string(must(os.ReadFile("/proc/self/mountinfo"))), mounts)
			})
		})
	}
}

func TestAFailedCreationNamesItsCauseAndLeavesNothing(t *testing.T) {
	inBothRuntimes(t, func(t *testing.T, r *Runtime) {
		for message, change := range map[string]func(*specs.Spec){
			"mount /data: source /srv/none does not exist": func(s *specs.Spec) {
				s.Mounts = append(s.Mounts, specs.Mount{Destination: "/data", Source: "/srv/none", Options: []string{"rbind"}})
			},
			`mount tmpfs on /dev: option "colour=red"`: func(s *specs.Spec) { s.Mounts[1].Options = []string{"colour=red"} },
			`"none": executable file not found`:        func(s *specs.Spec) { s.Process.Args = []string{"none"} },
			"set sysctl net.none to 1":                 func(s *specs.Spec) { s.Linux.Sysctl = map[string]string{"net.none": "1"} },
			"hostname: needs a uts namespace":          func(s *specs.Spec) { s.Linux.Namespaces[2].Path = "/proc/self/ns/uts" },
			"createContainer hook 0 (/bin/sh): exit status 3: oh no": func(s *specs.Spec) {
				s.Hooks = &specs.Hooks{CreateContainer: []specs.Hook{{Path: "/bin/sh", Args: []string{"sh", "-c", "echo oh no >&2; exit 3"}}}}
			},
		} {
			b := shellBundle(t, "true")
			change(b.Spec)
			_, err := r.Create(t.Context(), "failing", b, CreateOptions{})
			wantError(t, err, message)
			for _, dir := range must(r.cgroups.Group(r.driver, r.driver.Path("", "failing"))).Dirs() {
				if _, err := os.Stat(dir.Path); err == nil {
					t.Errorf("%s: %s is left", message, dir.Path)
				}
			}
		}
	})
}

func TestAFailedExecveReachesTheCallerOfStart(t *testing.T) {
	r := newRuntime(t, true)
	for program, message := range map[string]string{"/script": "exec /script: no such file", "/none": `exec: "/none": no such file`} {
		b := shellBundle(t, "")
		check(t, os.WriteFile(filepath.Join(b.Dir, "rootfs/script"), []byte("#!/none\n"), 0o755))
		b.Spec.Process.Args = []string{program}
		c, _ := create(t, r, b, CreateOptions{FailAtStart: true})
		err := must(r.Load(c.ID())).Start(t.Context())
		wantError(t, err, message)
		want(t, "ErrNoProgram", errors.Is(err, ErrNoProgram), true)
		want(t, "state", must(c.State()).Status, specs.StateStopped)
	}
}

func TestADraftsProcessThatCannotRunTakesTheEarlierOnesWithIt(t *testing.T) {
	b := shellBundle(t, "exec sleep 1000")
	check(t, os.WriteFile(filepath.Join(b.Dir, "rootfs/garbage"), []byte{0, 1}, 0o755))
	garbage := *b.Spec.Process
	garbage.Args = []string{"/garbage"}
	b.Draft.Processes = []specs.Process{*b.Spec.Process, garbage}
	c, _ := create(t, newRuntime(t, false), b, CreateOptions{})
	wantError(t, c.Start(t.Context()), "exec format error")
	want(t, "state", must(c.State()).Status, specs.StateStopped)
}

func TestAFilterThatDeniesTheStubsOwnCallsDoesNotWedgeIt(t *testing.T) {
	b := shellBundle(t, "exit 7")
	b.Spec.Linux.Seccomp.Syscalls[0].Names = []string{"read", "write", "recvfrom", "accept4", "capset", "close"}
	c, _ := create(t, newRuntime(t, false), b, CreateOptions{})
	check(t, c.Start(t.Context()))
	want(t, "exit status", reap(c.Process()).ExitStatus(), 7)
}

func TestExtraDescriptorsArriveInOrder(t *testing.T) {
	var extra []*os.File
	for _, text := range strings.Fields("a b c d e f") {
		path := filepath.Join(t.TempDir(), text)
		check(t, os.WriteFile(path, []byte(text), 0o600))
		extra = append(extra, must(os.Open(path)))
	}
	got := run(t, newRuntime(t, false), shellBundle(t, "for n in 3 4 5 6 7 8; do cat <&$n; done; ls /proc/self/fd | wc -l"), CreateOptions{Stdio: Stdio{Extra: extra}})
	want(t, "output", got, "abcdef10")
}

func TestHooksRunInOrderAndInTheirNamespaces(t *testing.T) {
	b := shellBundle(t, "true")
	log := filepath.Join(b.Dir, "rootfs/log")
	hook := func(name, log string) []specs.Hook {
		script := "echo " + name + ` $(sed 's/.*"status":"\([a-z]*\).*/\1/') $(test "$(hostname)" = box && echo inside) >>` + log
		return []specs.Hook{{Path: "/bin/sh", Args: []string{"sh", "-c", script}}}
	}
	b.Spec.Hooks = &specs.Hooks{
		CreateRuntime: hook("runtime", log), CreateContainer: hook("container", log), StartContainer: hook("start", "/log"),
		Poststart: hook("poststart", log), Poststop: hook("poststop", log),
	}
	c, _ := create(t, newRuntime(t, true), b, CreateOptions{})
	check(t, c.Start(t.Context()))
	check(t, c.Delete(t.Context()))
	check(t, c.Delete(t.Context()))
	want(t, "log", string(must(os.ReadFile(log))), "runtime creating\ncontainer creating inside\nstart created inside\npoststart running\npoststop stopped\n")
}

func TestContainersMeetInSharedNamespaces(t *testing.T) {
	for _, mapped := range []bool{false, true} {
		r, b := newRuntime(t, true), shellBundle(t, "hostname; cat /proc/1/comm /proc/sys/net/ipv4/ip_default_ttl /sys/class/net/lo/flags")
		shared := Shared{Dir: t.TempDir(), Types: []specs.LinuxNamespaceType{"pid", "network", "ipc", "uts"}, Hostname: "pod"}
		if mapped {
			mapUsers(b.Spec)
			shared.Types, shared.UIDMappings, shared.GIDMappings = append(shared.Types, "user"), b.Spec.Linux.UIDMappings, b.Spec.Linux.GIDMappings
		}
		first := must(r.Share(t.Context(), shared))
		b.Spec.Hostname, b.Spec.Linux.Namespaces = "", []specs.LinuxNamespace{{Type: "mount"}}
		for _, kind := range shared.Types {
			path := filepath.Join(shared.Dir, string(kind))
			t.Cleanup(func() { check(t, unix.Unmount(path, 0)) })
			b.Spec.Linux.Namespaces = append(b.Spec.Linux.Namespaces, specs.LinuxNamespace{Type: kind, Path: path})
		}
		check(t, r.Sysctl(t.Context(), b.Spec.Linux.Namespaces, map[string]string{"net.ipv4.ip_default_ttl": "17"}))
		wantError(t, r.Sysctl(t.Context(), b.Spec.Linux.Namespaces, map[string]string{"net/../vm/swappiness": "1"}), "not a valid name")
		want(t, "output", run(t, r, b, CreateOptions{}), "pod\ncri-oci-stub\n17\n0x9")
		check(t, first.Signal(syscall.SIGKILL))
	}
}

func TestATerminalIsTheContainersOwn(t *testing.T) {
	b := shellBundle(t, "echo $(tty) $(stty size) $(stat -c '%u %t' /dev/console)")
	b.Spec.Process.Terminal, b.Spec.Process.ConsoleSize, b.Spec.Process.User.UID = true, &specs.Box{Height: 7, Width: 50}, 33
	c, _ := create(t, newRuntime(t, true), b, CreateOptions{})
	master := c.TakeTerminal()
	defer master.Close()
	check(t, c.Start(t.Context()))
	reap(c.Process())
	line := make([]byte, 100)
	want(t, "output", string(line[:must(master.Read(line))]), "/dev/pts/0 7 50 33 88\r\n")
}

func BenchmarkCreateStartDelete(b *testing.B) {
	r, bundle := newRuntime(b, true), shellBundle(b, "")
	bundle.Spec.Linux.Namespaces = bundle.Spec.Linux.Namespaces[:3]
	for b.Loop() {
		c := must(r.Create(b.Context(), "bench", bundle, CreateOptions{}))
		check(b, c.Start(b.Context()))
		check(b, c.Delete(b.Context()))
		reap(c.Process())
	}
}
