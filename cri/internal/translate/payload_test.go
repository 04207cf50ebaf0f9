package translate

import (
	"bytes"
	"os"
	"testing"

	"google.golang.org/protobuf/proto"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/sandbox"
)

func stored(payload []byte) *sandbox.Container {
	return &sandbox.Container{ContainerConfig: sandbox.ContainerConfig{ImageID: "sha256:id", Payload: payload}}
}

func TestThePayloadKeepsTheRequestButNoSecrets(t *testing.T) {
	f := newFixture(t)
	const kept = `command: "c" labels {key: "l"} mounts {container_path: "/m" host_path: "$DIR"} linux {resources {cpu_shares: 2}}`
	config, _, err := f.try(kept + `envs {key: "TOKEN" value: "hunter2"}`)
	f.must(err)
	got, err := ContainerRequest(&sandbox.Container{ContainerConfig: config})
	f.must(err)
	if !proto.Equal(got, f.request(kept)) || bytes.Contains(config.Payload, []byte("hunter2")) {
		t.Errorf("the payload holds %v", got)
	}
}

func TestPayloadsOfVersion1StayReadable(t *testing.T) {
	f := newFixture(t)
	payload, err := os.ReadFile("testdata/container-v1.payload")
	f.must(err)
	container, err := ContainerRequest(stored(payload))
	f.must(err)
	same(t, "container", []string{container.GetMetadata().GetName(), RequestedImage(stored(payload)).GetImage()}, []string{"app", "nginx"})

	payload, err = os.ReadFile("testdata/pod-v1.payload")
	f.must(err)
	pod, err := PodRequest(&sandbox.Pod{PodConfig: sandbox.PodConfig{Payload: payload}})
	f.must(err)
	same(t, "pod's privilege", pod.GetLinux().GetSecurityContext().GetPrivileged(), true)

	payload[0]++
	_, err = ContainerRequest(stored(payload))
	refused(t, err, errkind.Unsupported, "version 2")
	same(t, "the image of a newer payload", RequestedImage(stored(payload)).GetImage(), "sha256:id")
}

// FuzzRequests feeds bytes to translation as a pod, as a container and as a stored payload. Nothing
// may panic, and whatever is accepted must be readable again.
func FuzzRequests(z *testing.F) {
	f := newFixture(z)
	for _, sample := range samples(f) {
		switch sample := sample.(type) {
		case *runtimeapi.RunPodSandboxRequest:
			z.Add(encoded(f, sample))
		case *runtimeapi.CreateContainerRequest:
			z.Add(encoded(f, sample.GetConfig()))
		}
	}
	translator, pod := f.translator(), f.runPod()
	z.Fuzz(func(t *testing.T, data []byte) {
		if RequestedImage(stored(append([]byte{payloadVersion}, data...))) == nil {
			t.Error("a container has no image")
		}
		if request := (&runtimeapi.RunPodSandboxRequest{}); proto.Unmarshal(data, request) == nil {
			config, refusal := translator.Pod(request)
			if _, err := PodRequest(&sandbox.Pod{PodConfig: config}); refusal == nil && err != nil {
				t.Error(err)
			}
		}
		if request := (&runtimeapi.ContainerConfig{}); proto.Unmarshal(data, request) == nil {
			request.Devices = nil // they would send the fuzzer through this machine's folders
			config, _, refusal := translator.Container(pod, call(request), f)
			if got := RequestedImage(stored(config.Payload)); refusal == nil && !proto.Equal(got, request.GetImage()) {
				t.Errorf("image %v comes back as %v", request.GetImage(), got)
			}
		}
	})
}

func encoded(f *fixture, message proto.Message) []byte {
	data, err := proto.Marshal(message)
	f.must(err)
	return data
}
