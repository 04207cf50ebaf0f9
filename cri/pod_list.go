package cri

import (
	"context"

	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"
)

func (s *service) ListPodSandbox(_ context.Context, request *runtimeapi.ListPodSandboxRequest) (*runtimeapi.ListPodSandboxResponse, error) {
	return &runtimeapi.ListPodSandboxResponse{Items: s.listPods(request.GetFilter())}, nil
}

func (s *service) StreamPodSandboxes(request *runtimeapi.StreamPodSandboxesRequest, stream runtimeapi.RuntimeService_StreamPodSandboxesServer) error {
	return sendInBatches(s.listPods(request.GetFilter()), func(batch []*runtimeapi.PodSandbox) error {
		return stream.Send(&runtimeapi.StreamPodSandboxesResponse{PodSandboxes: batch})
	})
}

func (s *service) listPods(filter *runtimeapi.PodSandboxFilter) []*runtimeapi.PodSandbox {
	pods := s.node.Pods()
	items := make([]*runtimeapi.PodSandbox, 0, len(pods))
	for _, pod := range pods {
		state := podState(pod)
		if wanted := filter.GetState(); wanted != nil && wanted.GetState() != state || !selects(filter, pod.ID, pod.Labels) {
			continue
		}
		items = append(items, labelled(&runtimeapi.PodSandbox{
			Id:             pod.ID,
			Metadata:       podMetadata(pod),
			State:          state,
			CreatedAt:      pod.CreatedAt.UnixNano(),
			RuntimeHandler: pod.Handler,
		}, pod.Labels, pod.Annotations))
	}
	return items
}
