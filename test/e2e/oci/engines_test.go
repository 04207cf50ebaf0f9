package oci_test

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/rig"
	"github.com/cri-oci/cri-oci/test/internal/tools"
)

// An engine is a command line that runs containers through cri-oci.
type engine struct {
	t      *testing.T
	prefix []string
}

func (e engine) command(args ...string) *exec.Cmd {
	return newCommand(e.t, slices.Concat(e.prefix, args)...)
}

func (e engine) ok(args ...string) string {
	e.t.Helper()
	return host(e.t, e.command(args...).Args...)
}

// interactive runs a shell on a terminal, and checks that the shell has one too.
func (e engine) interactive(args ...string) (terminal, *exec.Cmd) {
	e.t.Helper()
	tty, cmd := newTerminal(e.t), e.command(append(args, "/bin/sh", "-c", "PS1='ready> ' exec /bin/sh")...)
	tty.start(e.t, cmd)
	readUntil(e.t, tty.screen, "ready> ")
	tty.enter(e.t, `until [ "$(stty size)" = "24 80" ]; do usleep 1000; done; tty`)
	readUntil(e.t, tty.screen, "/dev/pts/")
	return tty, cmd
}

// wantRunning checks that it is cri-oci that knows of a running container under root.
func wantRunning(t *testing.T, root string) {
	t.Helper()
	wantContains(t, host(t, get(tools.Binary())(t), "--root", root, "list"), " running ")
}

func TestContainerdDrivesItAsRunc(t *testing.T) {
	binary, root := get(tools.Binary())(t), t.TempDir()
	r := rig.NewContainerd(t, daemon.ContainerdOptions{Runtime: binary})
	ctr := engine{t, []string{get(tools.Path("ctr"))(t), "--address", strings.TrimPrefix(r.Daemon.Endpoint, "unix://")}}
	b := newBundle(t, "")
	t.Setenv("CONTAINERD_SUPPRESS_DEPRECATION_WARNINGS", "true")

	tty, run := ctr.interactive("run", "--tty", "--rm", "--runc-binary", binary, "--runc-root", root, "--rootfs", b.path("rootfs"), b.id)
	wantRunning(t, root+"/default")
	want(t, "exec's output", ctr.ok("task", "exec", "--exec-id", "plain", b.id, "/bin/echo", "hello"), "hello")
	execTTY, inExec := ctr.interactive("task", "exec", "--tty", "--exec-id", "tty", b.id)
	execTTY.enter(t, "exit 4")
	want(t, "exec's exit code", exitCode(inExec), 4)

	ctr.ok("task", "pause", b.id)
	wantContains(t, ctr.ok("task", "list"), "PAUSED")
	ctr.ok("task", "resume", b.id)
	wantContains(t, ctr.ok("task", "ps", b.id), "PID")
	wantContains(t, ctr.ok("task", "metrics", b.id), "pids.")

	tty.enter(t, "exit 5")
	want(t, "exit code", exitCode(run), 5)
	want(t, "containers", ctr.ok("container", "list", "--quiet"), "")
}

func TestContainerdRunsAPodWithIt(t *testing.T) {
	r := rig.NewContainerd(t, daemon.ContainerdOptions{Runtime: get(tools.Binary())(t)})
	pod := r.RunPod(kubelet.PodConfig("web"))
	id := r.Run(pod, kubelet.ContainerConfig("app", r.Busybox(), "sh", "-c", "echo hello; "+forever))
	r.WaitLog(id, "hello")
	wantContains(t, r.Exec(id, "grep", "Seccomp:", "/proc/self/status"), "2")
	r.Stop(id, 0)
	want(t, "exit code", r.WaitExit(id).GetExitCode(), 137)
}

// Podman's locks and limits default to what only the real machine has.
const podmanConfig = `[containers]
default_ulimits = ["nofile=1024:1024", "nproc=1024:1024"]
[engine]
cgroup_manager = "cgroupfs"
events_logger = "none"
lock_type = "file"
`

func TestPodmanDrivesItAsItsRuntime(t *testing.T) {
	dir := tmpfs(t, openDir(t))
	b := newBundle(t, "")
	t.Setenv("CONTAINERS_CONF", b.write("containers.conf", podmanConfig))
	b.root = "/run/cri-oci-cli" // podman does not pass flags to the runtime when it cleans up.
	podman := engine{t, []string{
		"podman", "--runtime", get(tools.Binary())(t),
		"--root", dir + "/root", "--runroot", dir + "/run", "--tmpdir", dir + "/tmp", "--storage-driver", "vfs",
	}}
	runArgs := []string{"run", "--network", "none", "--rootfs"}

	tty, run := podman.interactive(append(runArgs, "--name", "web", "-it", b.path("rootfs"))...)
	wantRunning(t, b.root)
	want(t, "exec's output", podman.ok("exec", "web", "echo", "hello"), "hello")
	execTTY, inExec := podman.interactive("exec", "-it", "web")
	execTTY.enter(t, "exit 4")
	want(t, "exec's exit code", exitCode(inExec), 4)

	podman.ok("pause", "web")
	want(t, "status", podman.ok("inspect", "--format", "{{.State.Status}}", "web"), "paused")
	podman.ok("unpause", "web")
	tty.enter(t, "exit 5")
	want(t, "exit code", exitCode(run), 5)
	podman.ok("rm", "web")

	for program, code := range map[string]int{"nosuch": 127, "/etc/passwd": 126} {
		want(t, program+"'s exit code", b.outcome(podman.command(append(runArgs, "--rm", b.path("rootfs"), program)...)).code, code)
	}
	podman.ok(append(runArgs, "--name", "db", "--detach", b.path("rootfs"), "sleep", "1000")...)
	podman.ok("rm", "--force", "--time", "0", "db")
}

func TestCNIHookGivesABundleANetwork(t *testing.T) {
	t.Cleanup(func() { must(t, daemon.ResetNetwork()) })
	b := newBundle(t, "exec probe serve :80 hello")
	b.write("cni/10-test.conflist", daemon.BridgeConfig)
	hook := specs.Hook{Path: get(tools.Binary())(t), Args: []string{
		"cri-oci", "cni-hook", "--cni-conf-dir", b.path("cni"), "--cni-bin-dir", tools.CNIDir(), "--data-dir", b.path("data"),
	}}
	*b.hook("prestart", ""), *b.hook("poststop", "") = hook, hook
	b.start()

	address := b.shell(`ip -4 -o address show eth0 | sed 's|.* inet \([0-9.]*\)/.*|\1|'`)
	want(t, "page", rig.Fetch(t, address+":80"), "hello")
	lease := fmt.Sprint("/var/lib/cni/networks/test/", address)
	get(os.Stat(lease))(t)
	b.ok("delete", "--force", b.id)
	want(t, "the address is still leased", exists(lease), false)
}
