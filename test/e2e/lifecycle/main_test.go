// Package lifecycle follows pods and containers from creation to removal: retries, exits,
// restarts, hooks and NRI plugins.
package lifecycle

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/internal/testnode"
	"github.com/cri-oci/cri-oci/test/internal/rig"
)

func TestMain(m *testing.M) { testnode.Main(m) }

func want[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func pods(r *rig.Rig) []*runtimeapi.PodSandbox {
	reply, err := r.CRI.ListPodSandbox(r.Context(), &runtimeapi.ListPodSandboxRequest{})
	r.Must(err)
	return reply.Items
}

func containers(r *rig.Rig) []*runtimeapi.Container {
	reply, err := r.CRI.ListContainers(r.Context(), &runtimeapi.ListContainersRequest{})
	r.Must(err)
	return reply.Containers
}

func stopPod(r *rig.Rig, id string) {
	_, err := r.CRI.StopPodSandbox(r.Context(), &runtimeapi.StopPodSandboxRequest{PodSandboxId: id})
	r.Must(err)
}

func removeContainer(r *rig.Rig, id string) {
	_, err := r.CRI.RemoveContainer(r.Context(), &runtimeapi.RemoveContainerRequest{ContainerId: id})
	r.Must(err)
}

// inBackground returns a function that waits for call's result.
func inBackground(call func() error) (result func() error) {
	done := make(chan error, 1)
	go func() { done <- call() }()
	return func() error { return <-done }
}

// arm makes the daemon "fail", "kill" itself or "hang" when it next passes a failpoint.
func arm(r *rig.Rig, point, action string) {
	r.Must(os.WriteFile(filepath.Join(r.Daemon.FailpointDir(), point), []byte(action), 0o644))
}

// waitTaken waits until the daemon has passed an armed failpoint.
func waitTaken(t *testing.T, r *rig.Rig, point string) {
	rig.Eventually(t, func() error {
		if _, err := os.Stat(filepath.Join(r.Daemon.FailpointDir(), point)); err == nil {
			return fmt.Errorf("the daemon has not reached %s", point)
		}
		return nil
	})
}

func resume(r *rig.Rig, point string) { arm(r, point+".release", "") }
