package cri

import (
	"context"
	"fmt"

	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/cri/internal/translate"
)

func (s *service) RunPodSandbox(ctx context.Context, request *runtimeapi.RunPodSandboxRequest) (*runtimeapi.RunPodSandboxResponse, error) {
	config, err := s.translator.Load().Pod(request)
	if err != nil {
		metadata := request.GetConfig().GetMetadata()
		return nil, fmt.Errorf("run pod %s/%s: %w", metadata.GetNamespace(), metadata.GetName(), err)
	}
	pod, err := s.node.RunPod(ctx, config)
	translate.SettleLabel(config.ProcessLabel, pod, s.node.Pods)
	if err != nil {
		return nil, err
	}
	return &runtimeapi.RunPodSandboxResponse{PodSandboxId: pod.ID}, nil
}

func (s *service) StopPodSandbox(ctx context.Context, request *runtimeapi.StopPodSandboxRequest) (*runtimeapi.StopPodSandboxResponse, error) {
	return &runtimeapi.StopPodSandboxResponse{}, s.node.StopPod(ctx, request.GetPodSandboxId())
}

func (s *service) RemovePodSandbox(ctx context.Context, request *runtimeapi.RemovePodSandboxRequest) (*runtimeapi.RemovePodSandboxResponse, error) {
	pod, unknown := s.node.Pod(request.GetPodSandboxId())
	if err := s.node.RemovePod(ctx, request.GetPodSandboxId()); err != nil {
		return nil, err
	}
	if unknown == nil {
		translate.ReleaseLabel(pod.ProcessLabel, s.node.Pods)
	}
	return &runtimeapi.RemovePodSandboxResponse{}, nil
}

func (s *service) UpdatePodSandboxResources(ctx context.Context, request *runtimeapi.UpdatePodSandboxResourcesRequest) (*runtimeapi.UpdatePodSandboxResourcesResponse, error) {
	resources, overhead, err := translate.PodResources(request.GetResources(), request.GetOverhead())
	if err != nil {
		return nil, fmt.Errorf("update pod %s: %w", request.GetPodSandboxId(), err)
	}
	return &runtimeapi.UpdatePodSandboxResourcesResponse{}, s.node.UpdatePod(ctx, request.GetPodSandboxId(), resources, overhead)
}
