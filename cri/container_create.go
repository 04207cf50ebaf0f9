package cri

import (
	"context"
	"errors"
	"fmt"

	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"
	crierrors "k8s.io/cri-api/pkg/errors"

	"github.com/cri-oci/cri-oci/sandbox"
)

// CreateContainer takes the pod's configuration from the pod's own record. The copy in the request
// says only whether the pod has since become privileged.
func (s *service) CreateContainer(ctx context.Context, request *runtimeapi.CreateContainerRequest) (*runtimeapi.CreateContainerResponse, error) {
	name := request.GetConfig().GetMetadata().GetName()
	pod, err := s.node.Pod(request.GetPodSandboxId())
	if err != nil {
		return nil, fmt.Errorf("create container %s: %w", name, err)
	}
	config, spec, err := s.translator.Load().Container(pod, request, s.images)
	if err != nil {
		return nil, fmt.Errorf("create container %s: %w", name, err)
	}
	container, err := s.node.CreateContainer(ctx, pod.ID, config, spec)
	// A kubelet counts these failures, and knows them by their first word.
	if errors.Is(err, sandbox.ErrImageMount) {
		return nil, fmt.Errorf("%w: %w", crierrors.ErrImageVolumeMountFailed, err)
	} else if err != nil {
		return nil, err
	}
	return &runtimeapi.CreateContainerResponse{ContainerId: container.ID}, nil
}
