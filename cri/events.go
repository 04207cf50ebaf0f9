package cri

import (
	"google.golang.org/grpc/metadata"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/sandbox"
)

var eventTypes = map[sandbox.EventKind]runtimeapi.ContainerEventType{
	sandbox.EventCreated: runtimeapi.ContainerEventType_CONTAINER_CREATED_EVENT,
	sandbox.EventStarted: runtimeapi.ContainerEventType_CONTAINER_STARTED_EVENT,
	sandbox.EventStopped: runtimeapi.ContainerEventType_CONTAINER_STOPPED_EVENT,
	sandbox.EventRemoved: runtimeapi.ContainerEventType_CONTAINER_DELETED_EVENT,
}

// GetContainerEvents never skips an event. It ends the stream instead, and the kubelet lists anew.
func (s *service) GetContainerEvents(_ *runtimeapi.GetEventsRequest, stream runtimeapi.RuntimeService_GetContainerEventsServer) error {
	ctx := stream.Context()
	events := s.node.Subscribe(ctx)
	// A client that waits for the header knows that it will get whatever happens next.
	if err := stream.SendHeader(metadata.MD{}); err != nil {
		return err
	}
	for {
		select {
		case <-s.closed:
			return nil
		case event, open := <-events:
			if ctx.Err() != nil {
				return ctx.Err()
			}
			if !open {
				return errkind.Exhausted.Errorf("the client fell too far behind the events")
			}
			response, err := eventResponse(event)
			if err != nil {
				return err
			}
			if err := stream.Send(response); err != nil {
				return err
			}
		}
	}
}

func eventResponse(event sandbox.Event) (*runtimeapi.ContainerEventResponse, error) {
	pod, err := podStatus(event.Pod)
	if err != nil {
		return nil, err
	}
	containers, err := containerStatuses(event.Containers)
	return &runtimeapi.ContainerEventResponse{
		ContainerId:        event.ID,
		ContainerEventType: eventTypes[event.Kind],
		CreatedAt:          event.At.UnixNano(),
		PodSandboxStatus:   pod,
		ContainersStatuses: containers,
	}, err
}
