package cri_test

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/emptypb"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/images"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/rig"
)

func inspect(r *rig.Rig, command, subject, template string) string {
	return r.Crictl(command, "-o", "go-template", "--template", template, subject)
}

func TestCrictlShowsWhatPeopleLookFor(t *testing.T) {
	r, pod := start(t)
	id := r.Run(pod, idle(r, "c"))
	same(t, "inspect", inspect(r, "inspect", id[:8], "{{.info.sandboxID}} {{.info.runtimeSpec.process.args}} {{.status.image.image}} {{.status.stopSignal}}"),
		pod.ID+" [probe pause] "+r.Busybox()+" SIGNAL_SIGTERM")

	pid := inspect(r, "inspect", id, "{{.info.pid}}")
	netns := inspect(r, "inspectp", pod.ID[:8], `{{range .info.runtimeSpec.linux.namespaces}}{{if eq .type "network"}}{{.path}}{{end}}{{end}}`)
	pinned, err := os.Stat(netns)
	r.Must(err)
	joined, err := os.Stat("/proc/" + pid + "/ns/net")
	r.Must(err)
	same(t, "the process is in the pod's namespace", os.SameFile(pinned, joined), true)

	same(t, "inspecti", inspect(r, "inspecti", r.Busybox(), "{{.info.imageSpec.os}}"), "linux")
	same(t, "info", r.Crictl("info", "-o", "go-template", "--template", "{{.config.cgroupDriver}}"), kubelet.CgroupDriver())
	for command, want := range map[string]string{"stats": id[:13], "statsp": pod.ID[:13], "metricsp": "container_memory_rss", "ps": "busybox"} {
		if output := r.Crictl(command); !strings.Contains(output, want) {
			t.Errorf("crictl %s lacks %s:\n%s", command, want, output)
		}
	}
}

func TestEventsTellAContainersLifeToEachListener(t *testing.T) {
	r, pod := start(t)
	var listeners [2]grpc.ServerStreamingClient[runtimeapi.ContainerEventResponse]
	for i := range listeners {
		var err error
		listeners[i], err = r.CRI.GetContainerEvents(r.Context(), &runtimeapi.GetEventsRequest{})
		r.Must(err)
		_, err = listeners[i].Header()
		r.Must(err)
	}
	id := r.Shell(pod, "c", "exit 3")
	r.WaitExit(id)
	_, err := r.CRI.RemoveContainer(r.Context(), &runtimeapi.RemoveContainerRequest{ContainerId: id})
	r.Must(err)

	for _, listener := range listeners {
		var story []string
		for range 4 {
			event, err := listener.Recv()
			r.Must(err)
			same(t, "subjects", []string{event.ContainerId, event.PodSandboxStatus.Id}, []string{id, pod.ID})
			step := event.ContainerEventType.String()
			if event.ContainerEventType == runtimeapi.ContainerEventType_CONTAINER_STOPPED_EVENT {
				step += fmt.Sprint(" ", event.ContainersStatuses[0].ExitCode)
			}
			story = append(story, step)
		}
		same(t, "events", story, []string{"CONTAINER_CREATED_EVENT", "CONTAINER_STARTED_EVENT", "CONTAINER_STOPPED_EVENT 3", "CONTAINER_DELETED_EVENT"})
	}
	r.Must(r.Daemon.Stop()) // open event streams do not hold it up
}

// collect reads a stream to its end, and returns the IDs of its items in order.
func collect[Reply, Item any](t *testing.T, items func(*Reply) []Item, id func(Item) string) func(grpc.ServerStreamingClient[Reply], error) []string {
	return func(stream grpc.ServerStreamingClient[Reply], err error) (ids []string) {
		for err == nil {
			var reply *Reply
			if reply, err = stream.Recv(); err == nil && len(items(reply)) == 0 {
				t.Error("a reply is empty")
			}
			for _, item := range items(reply) {
				ids = append(ids, id(item))
			}
		}
		if !errors.Is(err, io.EOF) {
			t.Fatal(err)
		}
		slices.Sort(ids)
		return ids
	}
}

func TestStreamedListsHoldEachItemOnceBeyondTheSizeOfAReply(t *testing.T) {
	r, pod := start(t)
	id, ctx := r.Run(pod, idle(r, "c")), r.Context()
	r.Create(pod, idle(r, "created"))
	all := []string{pod.ID}
	for i := range 6 {
		config := kubelet.HostNetworkPodConfig(fmt.Sprint("big", i))
		config.Annotations["ballast"] = strings.Repeat("x", 3<<20)
		all = append(all, r.RunPod(config).ID)
	}
	defer func() {
		for _, id := range all {
			r.Must(r.CRI.RemovePod(ctx, id)) // the rig's clean-up lists them in one reply
		}
	}()
	slices.Sort(all)
	named := map[string]string{"io.kubernetes.pod.name": "p"}

	pods := collect(t, (*runtimeapi.StreamPodSandboxesResponse).GetPodSandboxes, (*runtimeapi.PodSandbox).GetId)
	same(t, "pods", pods(r.CRI.StreamPodSandboxes(ctx, &runtimeapi.StreamPodSandboxesRequest{})), all)
	same(t, "no pods", pods(r.CRI.StreamPodSandboxes(ctx, &runtimeapi.StreamPodSandboxesRequest{Filter: &runtimeapi.PodSandboxFilter{Id: "none"}})), nil)

	containers := collect(t, (*runtimeapi.StreamContainersResponse).GetContainers, (*runtimeapi.Container).GetId)
	same(t, "containers", containers(r.CRI.StreamContainers(ctx, &runtimeapi.StreamContainersRequest{Filter: &runtimeapi.ContainerFilter{
		PodSandboxId: pod.ID[:8], State: &runtimeapi.ContainerStateValue{State: runtimeapi.ContainerState_CONTAINER_RUNNING},
	}})), []string{id})

	stats := collect(t, (*runtimeapi.StreamContainerStatsResponse).GetContainerStats, func(s *runtimeapi.ContainerStats) string { return s.Attributes.Id })
	same(t, "stats", stats(r.CRI.StreamContainerStats(ctx, &runtimeapi.StreamContainerStatsRequest{Filter: &runtimeapi.ContainerStatsFilter{Id: id}})), []string{id})

	podStats := collect(t, (*runtimeapi.StreamPodSandboxStatsResponse).GetPodSandboxStats, func(s *runtimeapi.PodSandboxStats) string { return s.Attributes.Id })
	same(t, "pod stats", podStats(r.CRI.StreamPodSandboxStats(ctx, &runtimeapi.StreamPodSandboxStatsRequest{Filter: &runtimeapi.PodSandboxStatsFilter{LabelSelector: named}})), []string{pod.ID})

	metrics := collect(t, (*runtimeapi.StreamPodSandboxMetricsResponse).GetPodSandboxMetrics, (*runtimeapi.PodSandboxMetrics).GetPodSandboxId)
	same(t, "metrics", metrics(r.CRI.StreamPodSandboxMetrics(ctx, &runtimeapi.StreamPodSandboxMetricsRequest{})), all)

	r.Pull("other", r.BusyboxImage().With(images.Regular("other", 0o644, "")))
	tags := collect(t, (*runtimeapi.StreamImagesResponse).GetImages, func(i *runtimeapi.Image) string { return i.RepoTags[0] })
	same(t, "images", tags(r.CRI.StreamImages(ctx, &runtimeapi.StreamImagesRequest{Filter: &runtimeapi.ImageFilter{Image: &runtimeapi.ImageSpec{Image: r.Busybox()}}})), []string{r.Busybox()})
}

func TestOnlyCheckpointAndRestoreAreUnimplemented(t *testing.T) {
	r := rig.New(t, daemon.Options{})
	var unimplemented []string
	for _, service := range []grpc.ServiceDesc{runtimeapi.RuntimeService_ServiceDesc, runtimeapi.ImageService_ServiceDesc} {
		for _, method := range service.Methods {
			err := r.CRI.Conn.Invoke(r.Context(), "/"+service.ServiceName+"/"+method.MethodName, &emptypb.Empty{}, &emptypb.Empty{})
			if status.Code(err) == codes.Unimplemented {
				unimplemented = append(unimplemented, method.MethodName)
			}
		}
	}
	same(t, "unimplemented calls", unimplemented, []string{"CheckpointContainer", "CheckpointPod", "RestorePod"})
}

func TestAnUnreachableRegistryIsReportedAsAKubeletExpects(t *testing.T) {
	r := rig.New(t, daemon.Options{})
	reference := r.Registry.Add("app", r.BusyboxImage())
	r.Registry.Inject(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		w.WriteHeader(http.StatusServiceUnavailable)
	})
	_, err := r.CRI.Pull(r.Context(), reference)
	if got := status.Convert(err); got.Code() != codes.Unknown || !strings.HasPrefix(got.Message(), "RegistryUnavailable: ") {
		t.Errorf("got %v", err)
	}
}
