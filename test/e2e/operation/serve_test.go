// Package operation drives the built binary as an operator does: starting, reloading,
// watching and examining it.
package operation

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/internal/testnode"
	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/rig"
)

func TestMain(m *testing.M) { testnode.Main(m) }

func lacks(text string, parts ...string) error {
	for _, part := range parts {
		if !strings.Contains(text, part) {
			return fmt.Errorf("%q is not in:\n%s", part, text)
		}
	}
	return nil
}

// command runs another command of the daemon's binary with the daemon's flags, and wants its
// exit code and parts of its output.
func command(t *testing.T, d *daemon.Daemon, args string, code int, parts ...string) {
	t.Helper()
	words := strings.Fields(args)
	cmd := exec.Command(d.Args[0], slices.Concat(words[:1], d.Args[2:], words[1:])...)
	output, _ := cmd.CombinedOutput()
	if err := lacks(string(output), parts...); err != nil || cmd.ProcessState.ExitCode() != code {
		t.Errorf("cri-oci %s ends with %v, want %d: %v\n%s", args, cmd.ProcessState, code, err, output)
	}
}

// reload waits until the daemon has logged outcome once more.
func reload(t *testing.T, r *rig.Rig, config, outcome string) {
	t.Helper()
	before := len(r.Daemon.Log())
	r.Must(os.WriteFile(r.Daemon.ConfigFile, []byte(config), 0o644))
	r.Must(r.Daemon.Signal(syscall.SIGHUP))
	rig.Eventually(t, func() error { return lacks(r.Daemon.Log()[before:], outcome) })
}

func TestSIGHUPAppliesAGoodFileAndKeepsTheOldForABadOne(t *testing.T) {
	const limit = "[runtime.handlers.default]\nulimits.nofile = %d\n"
	r := rig.New(t, daemon.Options{Config: fmt.Sprintf(limit, 100)})
	pod, started := r.RunPod(kubelet.PodConfig("web")), 0
	wantLimit := func(want int) {
		t.Helper()
		started++
		r.WaitLog(r.Shell(pod, fmt.Sprint("c", started), "echo limit $(ulimit -n)."), fmt.Sprintf("limit %d.", want))
	}
	wantLimit(100)

	reload(t, r, "network.prefer_ipv6 = true\n"+fmt.Sprintf(limit, 200), "Reloaded")
	wantLimit(200)
	r.Must(lacks(r.Daemon.Log(), `keys=["network.prefer_ipv6"]`))
	command(t, r.Daemon, "config", 0, "running cri-oci daemon", "# Resource limits", "nofile = '200:200'", "prefer_ipv6 = false")
	command(t, r.Daemon, "config --next", 0, "prefer_ipv6 = true")

	reload(t, r, fmt.Sprintf(limit, 300)+"ulimts.core = 0\n", "config.toml:3: runtime.handlers.default.ulimts is not a setting")
	command(t, r.Daemon, "config", 1, "nofile = '200:200'", "config.toml:3:")
	command(t, r.Daemon, "config --next", 1, "config.toml:3:")
	// This one is refused only by the last part that is told, after the others have taken theirs.
	reload(t, r, "image.pinned = ['*']\n"+fmt.Sprintf(limit, 400)+"pod_annotations = ['[']\n", "the old one stays in force")
	wantLimit(200)
	images, err := r.CRI.ListImages(r.Context(), &runtimeapi.ListImagesRequest{})
	r.Must(err)
	if images.Images[0].Pinned {
		t.Error("a part of the refused file is in force")
	}
}

func TestAHandlerGivesItsPodsItsDefaults(t *testing.T) {
	spec := t.TempDir() + "/base.json"
	if err := os.WriteFile(spec, []byte(`{"process": {"env": ["TIER=gold"]}}`), 0o644); err != nil {
		t.Fatal(err)
	}
	r := rig.New(t, daemon.Options{Config: fmt.Sprintf("[runtime.handlers.gold]\nbase_spec = %q\nulimits.nofile = '64:128'", spec)})
	config := kubelet.PodConfig("web")
	reply, err := r.CRI.RunPodSandbox(r.Context(), &runtimeapi.RunPodSandboxRequest{Config: config, RuntimeHandler: "gold"})
	r.Must(err)
	r.WaitLog(r.Shell(kubelet.Pod{ID: reply.PodSandboxId, Config: config}, "app", "echo $TIER $(ulimit -Sn) $(ulimit -Hn)"), "gold 64 128")
}

func TestSystemdHearsOfEachStateAndNoChildCanSpeakForIt(t *testing.T) {
	systemd, err := net.ListenPacket("unixgram", "/run/notify")
	if err != nil {
		t.Fatal(err)
	}
	defer os.Remove("/run/notify") //nolint:errcheck // the node is thrown away
	defer systemd.Close()
	r := rig.New(t, daemon.Options{Env: []string{"NOTIFY_SOCKET=/run/notify"}})
	hear := func(want string) {
		t.Helper()
		message := make([]byte, 256)
		r.Must(systemd.SetReadDeadline(time.Now().Add(time.Minute)))
		size, _, err := systemd.ReadFrom(message)
		r.Must(errors.Join(err, lacks(string(message[:size]), want)))
	}
	hear("READY=1")
	id := r.Shell(r.RunPod(kubelet.PodConfig("web")), "app", "sleep 1000")
	if environment, err := os.ReadFile(fmt.Sprintf("/proc/%d/environ", r.Daemon.KeeperPID())); err != nil || strings.Contains(string(environment), "NOTIFY") {
		t.Errorf("the keeper's environment is %q, %v", environment, err)
	}
	r.Must(r.Daemon.Signal(syscall.SIGHUP))
	hear("RELOADING=1\nMONOTONIC_USEC=")
	hear("READY=1")

	// A kubelet's event stream never ends by itself, and must not hold up the stop.
	_, err = r.CRI.GetContainerEvents(r.Context(), &runtimeapi.GetEventsRequest{})
	r.Must(err)
	r.Must(r.Daemon.Stop())
	hear("STOPPING=1")
	if _, err := os.Stat(strings.TrimPrefix(r.Daemon.Endpoint, "unix://")); err == nil || strings.Contains(r.Daemon.Log(), "still running") {
		t.Errorf("the stop was not clean:\n%s", r.Daemon.Log())
	}
	r.Restart()
	r.Exec(id, "true")
}

func TestTheDaemonStartsAndFreesSpaceOnFullFileSystems(t *testing.T) {
	disk := t.TempDir()
	if err := syscall.Mount("tmpfs", disk, "tmpfs", 0, "size=4m,nr_inodes=256"); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = syscall.Unmount(disk, syscall.MNT_DETACH) })
	r := rig.New(t, daemon.Options{Args: []string{"--data-dir", disk + "/data"}})
	pod := r.RunPod(kubelet.PodConfig("web"))
	r.Daemon.Kill()
	_ = os.WriteFile(disk+"/filler", make([]byte, 4<<20), 0o600)
	for i := 0; os.WriteFile(fmt.Sprint(disk, "/filler", i), nil, 0o600) == nil; i++ {
	}
	r.Restart()
	if state := r.PodStatus(pod).State; state != runtimeapi.PodSandboxState_SANDBOX_READY {
		t.Errorf("the pod is %v", state)
	}
	r.Must(r.CRI.RemovePod(r.Context(), pod.ID))
}

func TestWhatIsNotTheDaemonsIsLeftAsItIs(t *testing.T) {
	d := prepared(t, daemon.Options{})
	shared := t.TempDir()
	if err := errors.Join(os.Chmod(shared, 0o755), os.WriteFile(shared+"/notes", []byte("mine"), 0o644)); err != nil {
		t.Fatal(err)
	}
	command(t, d, "serve --data-dir "+shared, 1, shared+" is open to other users")
	command(t, d, "serve --listen "+shared+"/notes", 1, "is not a socket")
	info, _ := os.Stat(shared)
	if notes, _ := os.ReadFile(shared + "/notes"); string(notes) != "mine" || info.Mode().Perm() != 0o755 {
		t.Errorf("the folder has mode %v, and the file %q", info.Mode(), notes)
	}
	if err := os.Chown(shared, 1000, 1000); err != nil {
		t.Fatal(err)
	}
	command(t, d, "serve --state-dir "+shared, 1, "belongs to user 1000")
}

// prepared returns a daemon that has not been started.
func prepared(t *testing.T, o daemon.Options) *daemon.Daemon {
	d, err := daemon.New(o)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := d.Close(); err != nil {
			t.Error(err)
		}
	})
	return d
}
