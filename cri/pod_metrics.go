package cri

import (
	"context"
	"slices"

	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/cri/internal/cadvisor"
	"github.com/cri-oci/cri-oci/sandbox"
)

func (s *service) ListMetricDescriptors(context.Context, *runtimeapi.ListMetricDescriptorsRequest) (*runtimeapi.ListMetricDescriptorsResponse, error) {
	return &runtimeapi.ListMetricDescriptorsResponse{Descriptors: cadvisor.Descriptors()}, nil
}

func (s *service) ListPodSandboxMetrics(context.Context, *runtimeapi.ListPodSandboxMetricsRequest) (*runtimeapi.ListPodSandboxMetricsResponse, error) {
	metrics, err := s.podMetrics()
	return &runtimeapi.ListPodSandboxMetricsResponse{PodMetrics: metrics}, err
}

func (s *service) StreamPodSandboxMetrics(_ *runtimeapi.StreamPodSandboxMetricsRequest, stream runtimeapi.RuntimeService_StreamPodSandboxMetricsServer) error {
	metrics, err := s.podMetrics()
	if err != nil {
		return err
	}
	return sendInBatches(metrics, func(batch []*runtimeapi.PodSandboxMetrics) error {
		return stream.Send(&runtimeapi.StreamPodSandboxMetricsResponse{PodSandboxMetrics: batch})
	})
}

func (s *service) podMetrics() ([]*runtimeapi.PodSandboxMetrics, error) {
	scrape, err := cadvisor.NewScrape(s.images.Dir())
	if err != nil {
		return nil, err
	}
	return measureEach(s.readyPods(nil), func(pod *sandbox.Pod) (*runtimeapi.PodSandboxMetrics, error) {
		stats, err := s.node.PodStats(pod.ID, sandbox.Full)
		if err != nil {
			return nil, err
		}
		return &runtimeapi.PodSandboxMetrics{
			PodSandboxId: pod.ID, Metrics: scrape.Pod(pod, stats), ContainerMetrics: s.containerMetrics(scrape, pod),
		}, nil
	}), nil
}

func (s *service) containerMetrics(scrape *cadvisor.Scrape, pod *sandbox.Pod) []*runtimeapi.ContainerMetrics {
	running := slices.DeleteFunc(s.node.ContainersOf(pod.ID), func(c *sandbox.Container) bool { return c.State != sandbox.Running })
	return measureEach(running, func(container *sandbox.Container) (*runtimeapi.ContainerMetrics, error) {
		stats, err := s.node.ContainerStats(container.ID, sandbox.Full)
		if err != nil {
			return nil, err
		}
		// Under systemd, the spec names a unit where cAdvisor's label has a folder.
		path := container.CgroupsPath
		if group, err := s.cgroups.Group(s.driver, path); err == nil {
			path = group.Path()
		}
		return &runtimeapi.ContainerMetrics{ContainerId: container.ID, Metrics: scrape.Container(pod, container, path, stats)}, nil
	})
}
