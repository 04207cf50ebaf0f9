package operation

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"syscall"
	"testing"

	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/rig"
)

func TestDoctorChangesNothingOnANewMachine(t *testing.T) {
	d := prepared(t, daemon.Options{})
	command(t, d, "doctor", 0, "ok       kernel   Linux", "ok       cgroups", "ok       storage  overlayfs",
		"ok       network  the built-in bridge", "warning  socket   no daemon", "ok       kubelet  none")
	command(t, d, "doctor --network cni", 0, "warning  network  "+d.CNIConfDir+" holds no CNI configuration", "fix: ")
	_, bridgeErr := net.InterfaceByName("cri-oci0")
	if _, dirErr := os.Stat(d.DataDir); bridgeErr == nil || dirErr == nil {
		t.Errorf("looking for the bridge gives %v, and for the data folder %v", bridgeErr, dirErr)
	}
}

func TestDoctorFindsAKubeletThatGoesElsewhereAndAnOpenSocket(t *testing.T) {
	r := rig.New(t, daemon.Options{Network: daemon.Bridge})
	r.Must(os.MkdirAll("/var/lib/kubelet", 0o755))
	defer func() { r.Must(os.RemoveAll("/var/lib/kubelet")) }()
	setKubelet := func(format string, args ...any) {
		r.Must(os.WriteFile("/var/lib/kubelet/config.yaml", fmt.Appendf(nil, format, args...), 0o644))
	}
	other := map[string]string{"systemd": "cgroupfs", "cgroupfs": "systemd"}[kubelet.CgroupDriver()]
	setKubelet("kind: KubeletConfiguration\r\ncgroupDriver: %s\r\n", other)
	command(t, r.Daemon, "doctor", 1, "problem  kubelet  it uses the runtime at unix:///run/containerd/containerd.sock",
		"fix: set containerRuntimeEndpoint: "+r.Daemon.Endpoint, "its cgroup driver is "+other,
		"fix: set featureGates: {PodAndContainerStatsFromCRI: true}")

	setKubelet("containerRuntimeEndpoint: %q\nfailCgroupV1: false\nfeatureGates: {PodAndContainerStatsFromCRI: true}\n", r.Daemon.Endpoint)
	command(t, r.Daemon, "doctor", 0, "ok       kubelet  it uses cri-oci", "ok       socket   cri-oci", "ok       network  CNI")

	r.Must(os.WriteFile("/var/lib/kubelet/kubeadm-flags.env", []byte(`KUBELET_KUBEADM_ARGS="--container-runtime-endpoint=unix:///old.sock"`), 0o644))
	r.Must(os.Chmod(r.Daemon.Endpoint[len("unix://"):], 0o666))
	r.Must(os.WriteFile(r.Daemon.ConfigFile, []byte("\nverbose = 1"), 0o644))
	command(t, r.Daemon, "doctor", 1, "unix:///old.sock", "fix: change its flag", "every user may connect", "config.toml:2: verbose")
}

func TestServeAndDoctorNameAMissingPrerequisiteAlike(t *testing.T) {
	d, dir := prepared(t, daemon.Options{}), t.TempDir()
	for _, name := range []string{"/lower", "/upper", "/work", "/root"} {
		if err := os.Mkdir(dir+name, 0o755); err != nil {
			t.Fatal(err)
		}
	}
	if err := syscall.Mount("overlay", dir+"/root", "overlay", 0, fmt.Sprintf("lowerdir=%s/lower,upperdir=%[1]s/upper,workdir=%[1]s/work", dir)); err != nil {
		t.Fatal(err)
	}
	defer syscall.Unmount(dir+"/root", syscall.MNT_DETACH) //nolint:errcheck // the folder's removal reports it
	for _, name := range []string{"serve", "doctor"} {
		command(t, d, name+" --data-dir "+dir+"/root/data", 1, "/root/data is on overlayfs", "make it a volume")
	}

	// Through a descriptor, as the way to the binary may be closed to other users.
	binary, err := os.Open(d.Args[0])
	if err != nil {
		t.Fatal(err)
	}
	defer binary.Close()
	nobody := exec.Command("/proc/self/fd/3", "serve")
	nobody.ExtraFiles, nobody.Dir = []*os.File{binary}, "/"
	nobody.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
	output, err := nobody.CombinedOutput()
	if missing := lacks(string(output), "needs root"); missing != nil {
		t.Error(errors.Join(err, missing))
	}
}

func TestDoctorFindsWhatServeWouldRefuseInAValidFile(t *testing.T) {
	d := prepared(t, daemon.Options{})
	refusals := map[string]string{
		"[image]\nwritable_layer_quota = '1Gi'": "does not enforce project quotas",
		"[image]\nwritable_layer_quota = '1Ki'": "the least is 1 MiB",
	}
	if _, err := os.Stat("/sys/fs/cgroup/cgroup.controllers"); err != nil {
		refusals["[runtime.handlers.nested]\nwritable_cgroups = true"] = "cgroup v2"
	}
	// A tmpfs has no project quotas, whatever the machine's disk has.
	const flags = " --config /run/unfit.toml --data-dir /run/unfit"
	for text, cause := range refusals {
		if err := os.WriteFile("/run/unfit.toml", []byte(text), 0o644); err != nil {
			t.Fatal(err)
		}
		command(t, d, "doctor"+flags, 1, "problem  config", cause)
	}
}
