package cri

import (
	"context"
	"errors"

	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"
	"k8s.io/klog/v2"

	"github.com/cri-oci/cri-oci/cri/internal/usage"
	"github.com/cri-oci/cri-oci/internal/errkind"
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

// measureEach leaves out what cannot be measured. The kubelet evicts by these lists, so one
// broken cgroup must not hide the others.
func measureEach[Subject, Result any](subjects []Subject, measure func(Subject) (Result, error)) []Result {
	results := make([]Result, 0, len(subjects))
	for _, subject := range subjects {
		switch result, err := measure(subject); {
		case err == nil:
			results = append(results, result)
		case !errors.Is(err, errkind.NotFound): // which says that it was removed meanwhile
			klog.Errorf("A list of stats is incomplete: %v", err)
		}
	}
	return results
}
