package lifecycle

import (
	"context"
	"fmt"
	"testing"

	"google.golang.org/grpc/codes"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/rig"
)

// giveUp begins a request, and cancels it once it hangs at point.
func giveUp(t *testing.T, r *rig.Rig, point string, request func(context.Context) error) {
	arm(r, point, "hang")
	ctx, cancel := context.WithCancel(r.Context())
	result := inBackground(func() error { return request(ctx) })
	waitTaken(t, r, point)
	cancel()
	rig.WantError(t, result(), codes.Canceled)
}

func TestRetryOfASlowCreationSucceedsAndMakesOnePod(t *testing.T) {
	r := rig.New(t, daemon.Options{Failpoints: true})
	config := kubelet.PodConfig("slow")
	var pod kubelet.Pod
	giveUp(t, r, "pod.run.sysctls", func(ctx context.Context) error { _, err := r.CRI.RunPod(ctx, config); return err })
	want(t, "the pods listed meanwhile", len(pods(r)), 0)

	retry := inBackground(func() (err error) { pod, err = r.CRI.RunPod(r.Context(), config); return err })
	r.RunPod(kubelet.PodConfig("other"))
	resume(r, "pod.run.sysctls")
	r.Must(retry())
	want(t, "the pod's state", r.PodStatus(pod).State, runtimeapi.PodSandboxState_SANDBOX_READY)
	want(t, "the pods", len(pods(r)), 2)
}

func TestCreationThatNobodyWaitsForIsUndone(t *testing.T) {
	r := rig.New(t, daemon.Options{Failpoints: true})
	pod, image := r.RunPod(kubelet.PodConfig("web")), r.Busybox()
	r.WaitExit(r.Shell(pod, "first", "true"))
	podConfig, config := kubelet.PodConfig("late"), kubelet.ContainerConfig("late", image, "true")
	config.LogPath = ""
	for point, request := range map[string]func(context.Context) error{
		"pod.run.plugins":        func(ctx context.Context) error { _, err := r.CRI.RunPod(ctx, podConfig); return err },
		"container.create.watch": func(ctx context.Context) error { _, err := r.CRI.Create(ctx, pod, config); return err },
	} {
		before := r.Snapshot()
		giveUp(t, r, point, request)
		// The cancellation has arrived once a later request on the same connection is answered.
		r.Must(r.CRI.RemovePod(r.Context(), r.RunPod(kubelet.PodConfig("later")).ID))
		resume(r, point)
		r.WaitBackTo(before)
		r.Must(request(r.Context()))
	}
}

func TestNameIsTakenUntilRemovalAlsoAcrossARestart(t *testing.T) {
	r := rig.New(t, daemon.Options{})
	podConfig, config := kubelet.PodConfig("web"), kubelet.ContainerConfig("app", r.Busybox(), "true")
	pod := r.RunPod(podConfig)
	id := r.Create(pod, config)
	for range 2 {
		_, err := r.CRI.RunPod(r.Context(), podConfig)
		rig.WantError(t, err, codes.AlreadyExists, "web", "reserved", pod.ID)
		_, err = r.CRI.Create(r.Context(), pod, config)
		rig.WantError(t, err, codes.AlreadyExists, "app", "reserved", id)
		r.Restart()
	}
	removeContainer(r, id)
	r.Create(pod, config)
	config.Metadata.Attempt++
	r.Create(pod, config)
	r.Must(r.CRI.RemovePod(r.Context(), pod.ID))
	r.RunPod(podConfig)
}

func TestUniquePrefixNamesAPod(t *testing.T) {
	r := rig.New(t, daemon.Options{})
	// Of 17 IDs, two begin with the same digit.
	var shared string
	seen := map[string]bool{}
	for i := 0; shared == ""; i++ {
		pod := r.RunPod(kubelet.HostNetworkPodConfig(fmt.Sprint("pod", i)))
		want(t, "the pod of a prefix", r.PodStatus(kubelet.Pod{ID: pod.ID[:13]}).Id, pod.ID)
		if seen[pod.ID[:1]] {
			shared = pod.ID[:1]
		}
		seen[pod.ID[:1]] = true
	}
	before := len(pods(r))
	for _, prefix := range []string{shared, ""} {
		rig.WantError(t, r.CRI.RemovePod(r.Context(), prefix), codes.InvalidArgument, "ID")
	}
	want(t, "the pods", len(pods(r)), before)
}
