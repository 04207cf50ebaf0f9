// Package basics drives the built binary through CRI and crictl, as a kubelet
// and an operator do with ordinary pods.
package basics

import (
	"debug/elf"
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"strings"
	"testing"

	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/internal/testnode"
	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/rig"
	"github.com/cri-oci/cri-oci/test/internal/tools"
)

func TestMain(m *testing.M) { testnode.Main(m) }

const (
	created = runtimeapi.ContainerState_CONTAINER_CREATED
	running = runtimeapi.ContainerState_CONTAINER_RUNNING
	exited  = runtimeapi.ContainerState_CONTAINER_EXITED
)

func want[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s is %#v, want %#v", what, got, want)
	}
}

func wantIn(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is not in:\n%s", part, text)
		}
	}
}

func condition(r *rig.Rig, name string) bool {
	reply, err := r.CRI.Status(r.Context(), &runtimeapi.StatusRequest{})
	r.Must(err)
	for _, c := range reply.Status.Conditions {
		if c.Type == name {
			return c.Status
		}
	}
	return false
}

func TestDaemonDescribesItself(t *testing.T) {
	r := rig.New(t, daemon.Options{})
	version, err := r.CRI.Version(r.Context(), &runtimeapi.VersionRequest{})
	r.Must(err)
	want(t, "the name", version.RuntimeName, "cri-oci")
	want(t, "the protocol", version.Version+" "+version.RuntimeApiVersion, "0.1.0 v1")
	want(t, "RuntimeReady", condition(r, runtimeapi.RuntimeReady), true)
	want(t, "NetworkReady", condition(r, runtimeapi.NetworkReady), true)

	config, err := r.CRI.RuntimeConfig(r.Context(), &runtimeapi.RuntimeConfigRequest{})
	r.Must(err)
	want(t, "the cgroup driver", strings.ToLower(config.Linux.CgroupDriver.String()), kubelet.CgroupDriver())

	for argument, text := range map[string]string{"version": version.RuntimeVersion, "--help": "serve"} {
		output, err := exec.Command(r.Daemon.Args[0], argument).Output()
		r.Must(err)
		wantIn(t, string(output), text)
	}
}

func TestServeNeedsNoFlagAndNoFile(t *testing.T) {
	d, err := daemon.New(daemon.Options{})
	if err != nil {
		t.Fatal(err)
	}
	// The node's /run and /var/lib are its own, so the defaults lead to this daemon.
	d.Args, d.StateDir = d.Args[:2], "/run/cri-oci"
	if err := d.Client.Conn.Close(); err != nil {
		t.Fatal(err)
	}
	if d.Client, err = kubelet.Dial("unix:///run/cri-oci/cri-oci.sock"); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := errors.Join(d.Close(), os.RemoveAll("/var/lib/cri-oci")); err != nil {
			t.Error(err)
		}
	})
	if err := d.Start(); err != nil {
		t.Fatal(err)
	}
	for _, path := range []string{"/var/lib/cri-oci", "/run/cri-oci", "/run/cri-oci/cri-oci.sock"} {
		if info, err := os.Stat(path); err != nil {
			t.Error(err)
		} else {
			want(t, "others' access to "+path, info.Mode()&0o077, fs.FileMode(0))
		}
	}
	if err := d.Stop(); err != nil {
		t.Errorf("SIGTERM ends the daemon with %v", err)
	}
}

func TestSecondDaemonIsRefusedAndHarmsNothing(t *testing.T) {
	r := rig.New(t, daemon.Options{})
	id := r.Shell(r.RunPod(kubelet.PodConfig("web")), "app", "sleep 1000")
	other := t.TempDir()
	for shared, flags := range map[string][]string{
		"everything":       nil,
		"the data folder":  {"--listen", "unix://" + other + "/s", "--state-dir", other + "/state"},
		"the state folder": {"--listen", "unix://" + other + "/s", "--data-dir", other + "/data"},
		"the socket":       {"--state-dir", other + "/state", "--data-dir", other + "/data"},
	} {
		second := r.Daemon.Command(r.Context())
		second.Args = append(second.Args[:len(second.Args):len(second.Args)], flags...)
		output, _ := second.CombinedOutput()
		want(t, "the exit code of a daemon that shares "+shared, second.ProcessState.ExitCode(), 1)
		wantIn(t, string(output), "another")
	}
	wantIn(t, r.Crictl("ps", "--quiet"), id) // a new connection: the socket is still the first's
	want(t, "the answer", r.Exec(id, "echo", "alive"), "alive")
}

func TestBadStartIsRefusedWithItsCause(t *testing.T) {
	for cause, o := range map[string]daemon.Options{
		"nettwork":     {Config: "\n[nettwork]\n"},
		"config.toml":  {Config: "this is not TOML"},
		"token-ring":   {Args: []string{"--network", "token-ring"}},
		"/absent.toml": {Args: []string{"--config", "/absent.toml"}},
		"/dev/null":    {Args: []string{"--data-dir", "/dev/null/data"}},
	} {
		d, err := daemon.New(o)
		if err != nil {
			t.Fatal(err)
		}
		if err := d.Start(); err == nil {
			t.Errorf("the daemon starts in spite of %s", cause)
		}
		wantIn(t, d.Log(), cause)
		want(t, "the keeper", d.KeeperPID(), 0)
		if err := d.Close(); err != nil {
			t.Error(err)
		}
	}
}

func TestCrictlTakesAPodThroughItsLife(t *testing.T) {
	r := rig.New(t, daemon.Options{Network: daemon.Bridge})
	image := r.Registry.Add("web:1", r.BusyboxImage())
	podConfig, config := kubelet.PodConfig("web"), kubelet.ContainerConfig("app", image, "probe", "serve", ":80", "welcome")
	podFile, err := r.Daemon.CrictlFile("pod.json", podConfig)
	r.Must(err)
	file, err := r.Daemon.CrictlFile("container.json", config)
	r.Must(err)

	wantIn(t, r.Crictl("version"), "cri-oci")
	wantIn(t, r.Crictl("info"), "RuntimeReady")
	r.Crictl("pull", image)
	wantIn(t, r.Crictl("images"), r.Registry.Host+"/web")
	pod := r.Crictl("runp", podFile)
	id := r.Crictl("create", pod, file, podFile)
	r.Crictl("start", id[:13])
	wantIn(t, r.Crictl("pods"), pod[:13], "Ready", "web")
	wantIn(t, r.Crictl("ps"), id[:13], "Running", "app")

	address := r.Crictl("inspectp", "--output", "go-template", "--template", "{{.status.network.ip}}", pod)
	want(t, "the page", rig.Fetch(t, address+":80"), "welcome")
	want(t, "the host name", r.Crictl("exec", "--sync", id, "hostname"), "web")
	r.WaitLog(id, "serving")
	want(t, "the log", r.Crictl("logs", id), "serving welcome on :80")

	r.Crictl("stop", "--timeout", "60", id)
	want(t, "the exit code", r.Crictl("inspect", "--output", "go-template", "--template", "{{.status.exitCode}}", id), "0")
	r.Crictl("rm", id)
	r.Crictl("stopp", pod)
	r.Crictl("rmp", pod)
	r.Crictl("rmi", image)
	want(t, "what is listed", r.Crictl("pods", "-q")+r.Crictl("ps", "-aq")+r.Crictl("images", "-q"), "")
}

func TestBinaryIsStatic(t *testing.T) {
	path, err := tools.Binary()
	if err != nil {
		t.Fatal(err)
	}
	program, err := elf.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	defer program.Close()
	want(t, "the section that names a dynamic linker", program.Section(".interp"), nil)
}
