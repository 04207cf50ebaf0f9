package basics

import (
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

func TestBadContainerIsRefusedAndLeavesNothing(t *testing.T) {
	r := rig.New(t, daemon.Options{})
	pod := r.RunPod(kubelet.PodConfig("web"))
	r.Shell(pod, "taken", "exec sleep 1000")
	before := r.Snapshot()
	type config = runtimeapi.ContainerConfig
	for _, c := range []struct {
		cause string
		code  codes.Code
		spoil func(*config)
	}{
		{"absent:1", codes.NotFound, func(c *config) { c.Image.Image = "absent:1" }},
		{"/no/such/source", codes.NotFound, func(c *config) {
			c.Mounts = []*runtimeapi.Mount{{HostPath: "/no/such/source", ContainerPath: "/data"}}
		}},
		{"metadata", codes.InvalidArgument, func(c *config) { c.Metadata = nil }},
		{"taken", codes.AlreadyExists, func(c *config) { c.Metadata.Name = "taken" }},
		{"TELEPORT", codes.InvalidArgument, func(c *config) {
			c.Linux.SecurityContext.Capabilities = &runtimeapi.Capability{AddCapabilities: []string{"TELEPORT"}}
		}},
		{"stranger", codes.InvalidArgument, func(c *config) { c.Linux.SecurityContext.RunAsUsername = "stranger" }},
	} {
		spoiled := kubelet.ContainerConfig("app", r.Busybox(), "true")
		c.spoil(spoiled)
		_, err := r.CRI.Create(r.Context(), pod, spoiled)
		rig.WantError(t, err, c.code, c.cause)
		r.WaitBackTo(before)
	}
	want(t, "the exit code under the same name", r.WaitExit(r.Shell(pod, "app", "true")).ExitCode, 0)
}

func TestCommandThatCannotRunIsNamed(t *testing.T) {
	r := rig.New(t, daemon.Options{})
	pod := r.RunPod(kubelet.PodConfig("web"))
	image := r.Pull("odd", r.BusyboxImage().With(images.Regular("garbage", 0o755, "\x00\x01")))
	host := r.Shell(pod, "host", "exec sleep 1000")
	for _, command := range []string{"no-such-command", "/etc/passwd", "/garbage"} {
		_, err := r.CRI.Run(r.Context(), pod, kubelet.ContainerConfig(strings.ReplaceAll(command, "/", "-"), image, command))
		_, execErr := r.CRI.ExecSync(r.Context(), &runtimeapi.ExecSyncRequest{ContainerId: host, Cmd: []string{command}})
		for _, err := range []error{err, execErr} {
			if code := status.Code(err); code != codes.NotFound && code != codes.InvalidArgument {
				t.Errorf("running %s gives %v", command, err)
			}
			wantIn(t, status.Convert(err).Message(), command)
		}
	}
}

func TestBadPullIsRefusedAndLeavesNothing(t *testing.T) {
	r := rig.New(t, daemon.Options{})
	before := r.Snapshot()
	_, err := r.CRI.Pull(r.Context(), r.Registry.Host+"/absent:1")
	rig.WantError(t, err, codes.NotFound, "absent:1")
	_, err = r.CRI.Pull(r.Context(), r.Registry.Host+"/Not A Name")
	rig.WantError(t, err, codes.InvalidArgument, "Not A Name")

	sound := r.BusyboxImage().With(images.Regular("file", 0o644, "sound"))
	corrupt := sound
	corrupt.Layers = slices.Clone(sound.Layers)
	corrupt.Layers[1].Bytes = images.NewLayer(images.Regular("file", 0o644, "bound")).Bytes
	_, err = r.CRI.Pull(r.Context(), r.Registry.Add("corrupt", corrupt))
	if err == nil {
		t.Fatal("a corrupt layer is accepted")
	}
	wantIn(t, err.Error(), sound.Layers[1].Digest.Encoded()[:12])
	r.WaitBackTo(before)

	pod := r.RunPod(kubelet.PodConfig("web"))
	r.WaitLog(r.Run(pod, kubelet.ContainerConfig("app", r.Pull("corrupt", sound), "cat", "/file")), "sound")
}

func TestFailingPluginIsQuotedAndUndone(t *testing.T) {
	r := rig.New(t, daemon.Options{Network: daemon.NoCNI})
	// The bridge plugin succeeds; ptp then finds its interface's name taken.
	config := strings.Replace(daemon.BridgeConfig, `{"type": "portmap", "capabilities": {"portMappings": true}}`,
		`{"type": "ptp", "ipam": {"type": "host-local", "subnet": "10.90.0.0/24"}}`, 1)
	r.Must(os.WriteFile(r.Daemon.CNIConfDir+"/10-bad.conflist", []byte(config), 0o644))
	waitForNetwork(t, r)
	before := r.Snapshot()
	_, err := r.CRI.RunPod(r.Context(), kubelet.PodConfig("web"))
	if err == nil {
		t.Fatal("the pod runs")
	}
	wantIn(t, err.Error(), "ptp", "eth0")
	r.WaitBackTo(before)
	want(t, "the pods", r.Crictl("pods", "--quiet"), "")
}

func TestWhatIsGoneCanBeStoppedAndRemovedButNotUsed(t *testing.T) {
	r := rig.New(t, daemon.Options{})
	pod := r.RunPod(kubelet.PodConfig("web"))
	id := r.Shell(pod, "app", "true")
	r.WaitExit(id)
	rig.WantError(t, r.CRI.Start(r.Context(), id), codes.FailedPrecondition, "app")
	for range 2 {
		r.Must(r.CRI.RemovePod(r.Context(), pod.ID))
		r.Stop(id, 0)
		_, err := r.CRI.RemoveContainer(r.Context(), &runtimeapi.RemoveContainerRequest{ContainerId: id})
		r.Must(err)
	}
	rig.WantError(t, r.CRI.Start(r.Context(), id), codes.NotFound, id)
	_, err := r.CRI.Create(r.Context(), pod, kubelet.ContainerConfig("late", r.Busybox()))
	rig.WantError(t, err, codes.NotFound, pod.ID)
}

func TestEmptyRequestToEachRPCIsAnsweredCalmly(t *testing.T) {
	r := rig.New(t, daemon.Options{})
	id := r.Shell(r.RunPod(kubelet.PodConfig("web")), "app", "exec sleep 1000")
	calm := []codes.Code{codes.OK, codes.InvalidArgument, codes.NotFound, codes.Unimplemented}
	for _, service := range []*grpc.ServiceDesc{&runtimeapi.RuntimeService_ServiceDesc, &runtimeapi.ImageService_ServiceDesc} {
		for _, method := range service.Methods {
			err := r.CRI.Conn.Invoke(r.Context(), "/"+service.ServiceName+"/"+method.MethodName, &emptypb.Empty{}, &emptypb.Empty{})
			if !slices.Contains(calm, status.Code(err)) {
				t.Errorf("%s answers %v", method.MethodName, err)
			}
		}
	}
	// An empty ID is a prefix of every ID, and must not have been taken for this one.
	want(t, "the only container's state", r.Status(id).State, running)
}
