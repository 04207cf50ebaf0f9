package translate

import (
	"bytes"
	"fmt"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/sandbox"
)

// A record's payload keeps the request that status calls repeat: one byte of version, then the
// protobuf of its configuration. That lacks the labels and annotations, which the record has,
// and the environment, whose secrets must not reach the disk.
const payloadVersion = 1

func (p *pod) setPayload() (err error) {
	r := p.request
	p.config.Payload, err = encodePayload(&runtimeapi.PodSandboxConfig{
		Metadata: r.GetMetadata(), Hostname: r.GetHostname(), LogDirectory: r.GetLogDirectory(),
		DnsConfig: r.GetDnsConfig(), PortMappings: r.GetPortMappings(), Linux: r.GetLinux(),
	})
	return err
}

func (c *container) setPayload() (err error) {
	r := c.request
	c.config.Payload, err = encodePayload(&runtimeapi.ContainerConfig{
		Metadata: r.GetMetadata(), Image: r.GetImage(), Command: r.GetCommand(), Args: r.GetArgs(),
		WorkingDir: r.GetWorkingDir(), Mounts: c.reported, Devices: r.GetDevices(), CDIDevices: r.GetCDIDevices(),
		LogPath: r.GetLogPath(), Stdin: r.GetStdin(), StdinOnce: r.GetStdinOnce(), Tty: r.GetTty(),
		Linux: r.GetLinux(), StopSignal: r.GetStopSignal(),
	})
	return err
}

// encodePayload gives equal bytes for equal requests.
func encodePayload(config proto.Message) ([]byte, error) {
	return proto.MarshalOptions{Deterministic: true}.MarshalAppend([]byte{payloadVersion}, config)
}

// PodRequest returns the configuration with which a pod was run.
func PodRequest(pod *sandbox.Pod) (*runtimeapi.PodSandboxConfig, error) {
	config := &runtimeapi.PodSandboxConfig{}
	if err := decodePayload(pod.Payload, config); err != nil {
		return nil, fmt.Errorf("the stored request of pod %s: %w", pod.Name, err)
	}
	config.Labels, config.Annotations = pod.Labels, pod.Annotations
	return config, nil
}

// ContainerRequest returns the configuration with which a container was made, less its environment.
func ContainerRequest(container *sandbox.Container) (*runtimeapi.ContainerConfig, error) {
	config := &runtimeapi.ContainerConfig{}
	if err := decodePayload(container.Payload, config); err != nil {
		return nil, fmt.Errorf("the stored request of container %s: %w", container.Name, err)
	}
	config.Labels, config.Annotations = container.Labels, container.Annotations
	return config, nil
}

func decodePayload(payload []byte, config proto.Message) error {
	switch {
	case len(payload) == 0:
		return nil
	case payload[0] != payloadVersion:
		return errkind.Unsupported.Errorf("it has version %d, and this runtime reads version %d", payload[0], payloadVersion)
	}
	return proto.Unmarshal(payload[1:], config)
}

// RequestedImage returns the image as the container's request gave it. Lists call it for every
// container each second, so it decodes that field alone. It falls back on the image's ID.
func RequestedImage(container *sandbox.Container) *runtimeapi.ImageSpec {
	const imageField = 2 // of ContainerConfig
	rest, _ := bytes.CutPrefix(container.Payload, []byte{payloadVersion})
	for len(rest) > 0 && len(rest) < len(container.Payload) {
		number, _, length := protowire.ConsumeField(rest)
		if length < 0 {
			break
		}
		var config runtimeapi.ContainerConfig
		if number == imageField && proto.Unmarshal(rest[:length], &config) == nil && config.GetImage() != nil {
			return config.GetImage()
		}
		rest = rest[length:]
	}
	return &runtimeapi.ImageSpec{Image: container.ImageID}
}
