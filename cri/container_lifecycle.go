package cri

import (
	"context"
	"fmt"
	"math"
	"time"

	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"
)

func (s *service) StartContainer(ctx context.Context, request *runtimeapi.StartContainerRequest) (*runtimeapi.StartContainerResponse, error) {
	return &runtimeapi.StartContainerResponse{}, s.node.StartContainer(ctx, request.GetContainerId())
}

func (s *service) StopContainer(ctx context.Context, request *runtimeapi.StopContainerRequest) (*runtimeapi.StopContainerResponse, error) {
	return &runtimeapi.StopContainerResponse{}, s.node.StopContainer(ctx, request.GetContainerId(), seconds(request.GetTimeout()))
}

func (s *service) RemoveContainer(ctx context.Context, request *runtimeapi.RemoveContainerRequest) (*runtimeapi.RemoveContainerResponse, error) {
	return &runtimeapi.RemoveContainerResponse{}, s.node.RemoveContainer(ctx, request.GetContainerId())
}

func (s *service) ReopenContainerLog(ctx context.Context, request *runtimeapi.ReopenContainerLogRequest) (*runtimeapi.ReopenContainerLogResponse, error) {
	return &runtimeapi.ReopenContainerLogResponse{}, s.node.ReopenLog(ctx, request.GetContainerId())
}

func (s *service) UpdateContainerResources(ctx context.Context, request *runtimeapi.UpdateContainerResourcesRequest) (*runtimeapi.UpdateContainerResourcesResponse, error) {
	container, err := s.node.Container(request.GetContainerId())
	if err != nil {
		return nil, err
	}
	resources, err := s.translator.Load().Update(request)
	if err != nil {
		return nil, fmt.Errorf("update container %s: %w", container.Name, err)
	}
	return &runtimeapi.UpdateContainerResourcesResponse{}, s.node.UpdateContainer(ctx, container.ID, resources)
}

// seconds converts a timeout. A negative one has passed, and a huge one must not overflow into that.
func seconds(count int64) time.Duration {
	return time.Duration(min(max(count, 0), math.MaxInt32)) * time.Second
}
