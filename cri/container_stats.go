package cri

import (
	"context"

	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/cri/internal/usage"
	"github.com/cri-oci/cri-oci/sandbox"
)

func (s *service) ContainerStats(_ context.Context, request *runtimeapi.ContainerStatsRequest) (*runtimeapi.ContainerStatsResponse, error) {
	container, err := s.node.Container(request.GetContainerId())
	if err != nil {
		return nil, err
	}
	stats, err := s.containerStats(container)
	return &runtimeapi.ContainerStatsResponse{Stats: stats}, err
}

func (s *service) ListContainerStats(_ context.Context, request *runtimeapi.ListContainerStatsRequest) (*runtimeapi.ListContainerStatsResponse, error) {
	return &runtimeapi.ListContainerStatsResponse{Stats: measureEach(s.selectContainers(request.GetFilter()), s.containerStats)}, nil
}

func (s *service) StreamContainerStats(request *runtimeapi.StreamContainerStatsRequest, stream runtimeapi.RuntimeService_StreamContainerStatsServer) error {
	return sendInBatches(measureEach(s.selectContainers(request.GetFilter()), s.containerStats), func(batch []*runtimeapi.ContainerStats) error {
		return stream.Send(&runtimeapi.StreamContainerStatsResponse{ContainerStats: batch})
	})
}

func (s *service) containerStats(container *sandbox.Container) (*runtimeapi.ContainerStats, error) {
	measured, err := s.node.ContainerStats(container.ID, sandbox.Summary)
	if err != nil {
		return nil, err
	}
	return &runtimeapi.ContainerStats{
		Attributes: &runtimeapi.ContainerAttributes{
			Id: container.ID, Metadata: containerMetadata(container), Labels: container.Labels, Annotations: container.Annotations,
		},
		Cpu:           usage.CPU(measured.Usage),
		Memory:        usage.Memory(measured.Cgroup),
		Swap:          usage.Swap(measured.Cgroup),
		Io:            usage.IO(measured.Cgroup),
		WritableLayer: usage.Filesystem(s.images.Dir(), measured.Layer),
	}, nil
}
