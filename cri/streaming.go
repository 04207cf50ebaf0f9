package cri

import (
	"context"
	"fmt"
	"math"

	"google.golang.org/protobuf/proto"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/cri/internal/translate"
	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/sandbox"
)

// These three calls only hand out a URL. They check now what they can, because an error is
// clearer here than in the stream.

func (s *service) Exec(_ context.Context, request *runtimeapi.ExecRequest) (*runtimeapi.ExecResponse, error) {
	container, err := s.runningContainer(request.GetContainerId())
	if err != nil {
		return nil, err
	}
	if err := translate.CheckCommand(request.GetCmd()); err != nil {
		return nil, fmt.Errorf("exec in container %s: %w", container.Name, err)
	}
	request = proto.CloneOf(request)
	request.ContainerId = container.ID
	return s.streams.GetExec(request)
}

func (s *service) Attach(_ context.Context, request *runtimeapi.AttachRequest) (*runtimeapi.AttachResponse, error) {
	container, err := s.runningContainer(request.GetContainerId())
	if err != nil {
		return nil, err
	}
	switch {
	case request.GetTty() && !container.Terminal:
		return nil, errkind.Invalid.Errorf("container %s was made without a terminal", container.Name)
	case request.GetStdin() && !container.Stdin:
		return nil, errkind.Invalid.Errorf("container %s was made without standard input", container.Name)
	}
	request = proto.CloneOf(request)
	request.ContainerId = container.ID
	return s.streams.GetAttach(request)
}

func (s *service) PortForward(_ context.Context, request *runtimeapi.PortForwardRequest) (*runtimeapi.PortForwardResponse, error) {
	pod, err := s.node.Pod(request.GetPodSandboxId())
	if err != nil {
		return nil, err
	}
	if !pod.Ready {
		return nil, errkind.Conflict.Errorf("pod %s is not ready", pod.Name)
	}
	for _, port := range request.GetPort() {
		if port < 1 || port > math.MaxUint16 {
			return nil, errkind.Invalid.Errorf("port %d is outside 1 to %d", port, math.MaxUint16)
		}
	}
	return s.streams.GetPortForward(&runtimeapi.PortForwardRequest{PodSandboxId: pod.ID, Port: request.GetPort()})
}

func (s *service) runningContainer(id string) (*sandbox.Container, error) {
	container, err := s.node.Container(id)
	if err == nil && container.State != sandbox.Running {
		return nil, errkind.Conflict.Errorf("container %s is not running: its state is %s", container.Name, container.State)
	}
	return container, err
}
