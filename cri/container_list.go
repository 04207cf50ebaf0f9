package cri

import (
	"context"
	"slices"
	"strings"

	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/cri/internal/translate"
	"github.com/cri-oci/cri-oci/sandbox"
)

func (s *service) ListContainers(_ context.Context, request *runtimeapi.ListContainersRequest) (*runtimeapi.ListContainersResponse, error) {
	return &runtimeapi.ListContainersResponse{Containers: s.listContainers(request.GetFilter())}, nil
}

func (s *service) StreamContainers(request *runtimeapi.StreamContainersRequest, stream runtimeapi.RuntimeService_StreamContainersServer) error {
	return sendInBatches(s.listContainers(request.GetFilter()), func(batch []*runtimeapi.Container) error {
		return stream.Send(&runtimeapi.StreamContainersResponse{Containers: batch})
	})
}

func (s *service) listContainers(filter *runtimeapi.ContainerFilter) []*runtimeapi.Container {
	containers := s.selectContainers(filter)
	items := make([]*runtimeapi.Container, 0, len(containers))
	for _, container := range containers {
		state := containerState(container)
		if wanted := filter.GetState(); wanted != nil && wanted.GetState() != state {
			continue
		}
		items = append(items, labelled(&runtimeapi.Container{
			Id:           container.ID,
			PodSandboxId: container.PodID,
			Metadata:     containerMetadata(container),
			Image:        translate.RequestedImage(container),
			ImageRef:     container.ImageRef,
			ImageId:      container.ImageID,
			State:        state,
			CreatedAt:    container.CreatedAt.UnixNano(),
		}, container.Labels, container.Annotations))
	}
	return items
}

// containerSelector is what the filters of containers and of their stats have in common.
type containerSelector interface {
	selector
	GetPodSandboxId() string
}

func (s *service) selectContainers(filter containerSelector) []*sandbox.Container {
	return slices.DeleteFunc(s.node.Containers(), func(container *sandbox.Container) bool {
		return !strings.HasPrefix(container.PodID, filter.GetPodSandboxId()) || !selects(filter, container.ID, container.Labels)
	})
}
