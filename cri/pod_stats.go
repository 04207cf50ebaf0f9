package cri

import (
	"context"
	"slices"

	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/cri/internal/usage"
	"github.com/cri-oci/cri-oci/sandbox"
)

func (s *service) PodSandboxStats(_ context.Context, request *runtimeapi.PodSandboxStatsRequest) (*runtimeapi.PodSandboxStatsResponse, error) {
	pod, err := s.node.Pod(request.GetPodSandboxId())
	if err != nil {
		return nil, err
	}
	stats, err := s.podStats(pod)
	return &runtimeapi.PodSandboxStatsResponse{Stats: stats}, err
}

func (s *service) ListPodSandboxStats(_ context.Context, request *runtimeapi.ListPodSandboxStatsRequest) (*runtimeapi.ListPodSandboxStatsResponse, error) {
	return &runtimeapi.ListPodSandboxStatsResponse{Stats: measureEach(s.readyPods(request.GetFilter()), s.podStats)}, nil
}

func (s *service) StreamPodSandboxStats(request *runtimeapi.StreamPodSandboxStatsRequest, stream runtimeapi.RuntimeService_StreamPodSandboxStatsServer) error {
	return sendInBatches(measureEach(s.readyPods(request.GetFilter()), s.podStats), func(batch []*runtimeapi.PodSandboxStats) error {
		return stream.Send(&runtimeapi.StreamPodSandboxStatsResponse{PodSandboxStats: batch})
	})
}

func (s *service) readyPods(filter *runtimeapi.PodSandboxStatsFilter) []*sandbox.Pod {
	return slices.DeleteFunc(s.node.Pods(), func(pod *sandbox.Pod) bool { return !pod.Ready || !selects(filter, pod.ID, pod.Labels) })
}

func (s *service) podStats(pod *sandbox.Pod) (*runtimeapi.PodSandboxStats, error) {
	// The summary lacks the count of processes, by which the kubelet evicts.
	measured, err := s.node.PodStats(pod.ID, sandbox.Full)
	if err != nil {
		return nil, err
	}
	return &runtimeapi.PodSandboxStats{
		Attributes: &runtimeapi.PodSandboxAttributes{Id: pod.ID, Metadata: podMetadata(pod), Labels: pod.Labels, Annotations: pod.Annotations},
		Linux: &runtimeapi.LinuxPodSandboxStats{
			Cpu:        usage.CPU(measured.Usage),
			Memory:     usage.Memory(measured.Cgroup),
			Io:         usage.IO(measured.Cgroup),
			Process:    usage.Processes(measured.Cgroup),
			Network:    usage.Network(measured.Interfaces),
			Containers: measureEach(s.node.ContainersOf(pod.ID), s.containerStats),
		},
	}, nil
}
