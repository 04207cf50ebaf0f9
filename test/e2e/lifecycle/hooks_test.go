package lifecycle

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"google.golang.org/grpc/codes"

	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/rig"
)

// withHooks returns a rig, and a function that gives its containers of one name a shell script
// as a hook. The script runs in the folder that is returned.
func withHooks(t *testing.T) (r *rig.Rig, dir string, add func(container, stage, script string)) {
	dir = t.TempDir()
	r = rig.New(t, daemon.Options{Config: fmt.Sprintf("[runtime]\nhook_dirs = [%q]", dir)})
	return r, dir, func(container, stage, script string) {
		text, err := json.Marshal(map[string]any{
			"version": "1.0.0",
			"hook":    map[string]any{"path": "/bin/sh", "args": []string{"sh", "-c", "cd " + dir + "; " + script}},
			"when":    map[string]any{"annotations": map[string]string{"container-name$": "^" + container + "$"}},
			"stages":  []string{stage},
		})
		r.Must(err)
		r.Must(os.WriteFile(filepath.Join(dir, container+"-"+stage+".json"), text, 0o644))
	}
}

func TestHooksRunAtTheirStagesForTheContainersThatMatch(t *testing.T) {
	r, dir, add := withHooks(t)
	for _, stage := range []string{"createRuntime", "poststart", "poststop"} {
		add("hooked", stage, "echo "+stage+" >>calls; cat >"+stage+".state")
	}
	pod := r.RunPod(kubelet.PodConfig("web"))
	r.Shell(pod, "plain", "exec sleep 1000")
	id := r.Shell(pod, "hooked", "exec sleep 1000")
	r.Restart()
	r.Must(r.CRI.RemovePod(r.Context(), pod.ID))
	calls, err := os.ReadFile(dir + "/calls")
	r.Must(err)
	want(t, "the calls", string(calls), "createRuntime\npoststart\npoststop\n")
	state, err := os.ReadFile(dir + "/poststop.state")
	r.Must(err)
	want(t, "whether the state names the container", strings.Contains(string(state), id), true)
}

func TestFailingOrUnreadableHookFailsTheContainer(t *testing.T) {
	r, dir, add := withHooks(t)
	add("app", "createRuntime", "echo no licence >&2; exit 3")
	pod, config := r.RunPod(kubelet.PodConfig("web")), kubelet.ContainerConfig("app", r.Busybox(), "true")
	if _, err := r.CRI.Create(r.Context(), pod, config); err == nil || !strings.Contains(err.Error(), "no licence") {
		t.Errorf("a failing hook gives %v", err)
	}
	r.Must(os.WriteFile(dir+"/app-createRuntime.json", []byte(`{"version": "2.0.0"}`), 0o644))
	_, err := r.CRI.Create(r.Context(), pod, config)
	rig.WantError(t, err, codes.FailedPrecondition, "app-createRuntime.json", "2.0.0")
	want(t, "the containers", len(containers(r)), 0)
}

func TestHungHookDelaysNoOtherContainerAndEndsWithItsPod(t *testing.T) {
	for _, stage := range []string{"createRuntime", "createContainer", "poststart"} {
		t.Run(stage, func(t *testing.T) {
			r, dir, add := withHooks(t)
			add("stuck", stage, "touch reached; exec sleep 1000")
			pod, config := r.RunPod(kubelet.PodConfig("web")), kubelet.ContainerConfig("stuck", r.Busybox(), "sleep", "1000")
			result := inBackground(func() error { _, err := r.CRI.Run(r.Context(), pod, config); return err })
			rig.Eventually(t, func() error { _, err := os.Stat(dir + "/reached"); return err })

			want(t, "a neighbour's exit code", r.WaitExit(r.Shell(pod, "neighbour", "exit 4")).ExitCode, 4)
			r.Must(r.CRI.RemovePod(r.Context(), pod.ID))
			if err := result(); err == nil && stage != "poststart" {
				t.Error("the container was created")
			}
		})
	}
}

func TestHungHookEndsWithTheDaemonAndIsUndoneByTheNext(t *testing.T) {
	r, dir, add := withHooks(t)
	add("stuck", "createRuntime", "touch reached; exec sleep 1000")
	add("stuck", "poststop", "touch undone")
	pod, config := r.RunPod(kubelet.PodConfig("web")), kubelet.ContainerConfig("stuck", r.Busybox(), "true")
	before := r.Snapshot()
	result := inBackground(func() error { _, err := r.CRI.Create(r.Context(), pod, config); return err })
	rig.Eventually(t, func() error { _, err := os.Stat(dir + "/reached"); return err })

	r.Daemon.Kill()
	if result() == nil {
		t.Error("the container was created")
	}
	r.Restart()
	r.WaitBackTo(before)
	_, err := os.Stat(dir + "/undone")
	r.Must(err)
}
