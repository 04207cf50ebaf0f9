package cri_test

import (
	"fmt"
	"os"
	"slices"
	"syscall"
	"testing"

	"google.golang.org/grpc/codes"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/rig"
)

func runWithHandler(r *rig.Rig, handler string) (kubelet.Pod, error) {
	config := kubelet.PodConfig("p")
	reply, err := r.CRI.RunPodSandbox(r.Context(), &runtimeapi.RunPodSandboxRequest{Config: config, RuntimeHandler: handler})
	return kubelet.Pod{ID: reply.GetPodSandboxId(), Config: config}, err
}

func TestAHandlerIsRefusedUntilAReloadConfiguresIt(t *testing.T) {
	r, plain := start(t)
	_, err := runWithHandler(r, "tuned")
	rig.WantError(t, err, codes.InvalidArgument, `"tuned"`)
	_, err = r.CRI.PullImage(r.Context(), &runtimeapi.PullImageRequest{Image: &runtimeapi.ImageSpec{Image: r.Busybox(), RuntimeHandler: "tuned"}})
	rig.WantError(t, err, codes.InvalidArgument, `"tuned"`)

	base := t.TempDir() + "/base.json"
	r.Must(os.WriteFile(base, []byte(`{"ociVersion": "1.2.0", "process": {"env": ["FROM=base"]}}`), 0o644))
	r.Must(os.WriteFile(r.Daemon.ConfigFile, fmt.Appendf(nil,
		"[runtime.handlers.tuned]\nbase_spec = %q\nulimits = {nofile = 333}\nwritable_cgroups = %t\n", base, cgroupV2()), 0o644))
	r.Must(r.Daemon.Signal(syscall.SIGHUP))
	rig.Eventually(t, func() error {
		reply, err := r.CRI.Status(r.Context(), &runtimeapi.StatusRequest{})
		r.Must(err)
		if handlers := reply.GetRuntimeHandlers(); !slices.ContainsFunc(handlers, func(h *runtimeapi.RuntimeHandler) bool { return h.Name == "tuned" }) {
			return fmt.Errorf("the handlers are %v", handlers)
		}
		return nil
	})

	tuned, err := runWithHandler(r, "tuned")
	r.Must(err)
	same(t, "the pod's handler", r.PodStatus(tuned).RuntimeHandler, "tuned")
	const look = `echo ${FROM:-none}; [ $(ulimit -n) = 333 ] && echo limited; mkdir /sys/fs/cgroup/own && echo writable; true`
	same(t, "a tuned container", sh(r, r.Run(tuned, idle(r, "c")), look), "base limited"+byCgroupVersion("", " writable"))
	same(t, "a plain container", sh(r, r.Run(plain, idle(r, "c")), look), "none")
}

func TestTheOperatorCanHaveMissingHostPathsMade(t *testing.T) {
	r := rig.New(t, daemon.Options{Config: "[runtime]\ncreate_host_paths = true\n"})
	dir := t.TempDir() + "/not/yet"
	config := script(r, "c", "touch /v/file")
	config.Mounts = []*runtimeapi.Mount{{ContainerPath: "/v", HostPath: dir}}
	r.WaitExit(r.Run(r.RunPod(kubelet.PodConfig("p")), config))
	_, err := os.Stat(dir + "/file")
	r.Must(err)
}

func TestProfilesComeOnlyFromTheOperatorsHandlers(t *testing.T) {
	r := rig.New(t, daemon.Options{Config: "[runtime.handlers.trusted]\nprofile = 'privileged'\n"})
	_, err := runWithHandler(r, "privileged")
	rig.WantError(t, err, codes.InvalidArgument, "not configured")

	trusted, err := runWithHandler(r, "trusted")
	r.Must(err)
	r.Exec(r.Run(trusted, idle(r, "c")), "mount", "-t", "tmpfs", "tmpfs", "/tmp")

	untrusted, err := runWithHandler(r, "untrusted")
	r.Must(err)
	config := idle(r, "c")
	config.Linux = nil
	limit := "/sys/fs/cgroup/" + byCgroupVersion("pids/pids.max", "pids.max")
	same(t, "its confinement", sh(r, r.Run(untrusted, config), "grep -E '^(CapBnd|NoNewPrivs|Seccomp):' /proc/self/status; cat "+limit),
		"CapBnd: 0000000000000000 NoNewPrivs: 1 Seccomp: 2 1024")
}
