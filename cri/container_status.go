package cri

import (
	"context"
	"time"

	"github.com/opencontainers/runtime-spec/specs-go"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/cri/internal/translate"
	"github.com/cri-oci/cri-oci/sandbox"
)

func (s *service) ContainerStatus(_ context.Context, request *runtimeapi.ContainerStatusRequest) (*runtimeapi.ContainerStatusResponse, error) {
	container, err := s.node.Container(request.GetContainerId())
	if err != nil {
		return nil, err
	}
	response := &runtimeapi.ContainerStatusResponse{}
	if response.Status, err = containerStatus(container); err != nil {
		return nil, err
	}
	if request.GetVerbose() {
		response.Info, err = s.containerInfo(container)
	}
	return response, err
}

func containerStatuses(containers []*sandbox.Container) ([]*runtimeapi.ContainerStatus, error) {
	statuses := make([]*runtimeapi.ContainerStatus, len(containers))
	for i, container := range containers {
		var err error
		if statuses[i], err = containerStatus(container); err != nil {
			return nil, err
		}
	}
	return statuses, nil
}

func containerStatus(container *sandbox.Container) (*runtimeapi.ContainerStatus, error) {
	config, err := translate.ContainerRequest(container)
	if err != nil {
		return nil, err
	}
	resources := translate.ResourceStatus(container.Resources)
	if container.OOMScoreAdj != nil {
		resources.OomScoreAdj = int64(*container.OOMScoreAdj)
	}
	return &runtimeapi.ContainerStatus{
		Id:         container.ID,
		Metadata:   containerMetadata(container),
		State:      containerState(container),
		CreatedAt:  container.CreatedAt.UnixNano(),
		StartedAt:  nanoseconds(container.StartedAt),
		FinishedAt: nanoseconds(container.Exit.At),
		ExitCode:   int32(container.Exit.Code),
		Reason:     string(container.Exit.Reason),
		Message:    text(container.Exit.Message),
		// A kubelet asks for the image by its ID, and shows this name to users.
		Image: &runtimeapi.ImageSpec{
			Image:              container.ImageName,
			UserSpecifiedImage: config.GetImage().GetUserSpecifiedImage(),
			RuntimeHandler:     config.GetImage().GetRuntimeHandler(),
			Annotations:        config.GetImage().GetAnnotations(),
		},
		ImageRef:    container.ImageRef,
		ImageId:     container.ImageID,
		Labels:      container.Labels,
		Annotations: container.Annotations,
		Mounts:      config.GetMounts(),
		LogPath:     container.LogPath,
		Resources:   &runtimeapi.ContainerResources{Linux: resources},
		User:        userStatus(container.User),
		StopSignal:  translate.SignalStatus(container.StopSignal),
	}, nil
}

func containerMetadata(container *sandbox.Container) *runtimeapi.ContainerMetadata {
	return &runtimeapi.ContainerMetadata{Name: container.Name.Name, Attempt: container.Name.Attempt}
}

func containerState(container *sandbox.Container) runtimeapi.ContainerState {
	switch container.State {
	case sandbox.Created:
		return runtimeapi.ContainerState_CONTAINER_CREATED
	case sandbox.Running:
		return runtimeapi.ContainerState_CONTAINER_RUNNING
	case sandbox.Exited:
		return runtimeapi.ContainerState_CONTAINER_EXITED
	default:
		return runtimeapi.ContainerState_CONTAINER_UNKNOWN
	}
}

func userStatus(user specs.User) *runtimeapi.ContainerUser {
	status := &runtimeapi.LinuxContainerUser{Uid: int64(user.UID), Gid: int64(user.GID)}
	for _, group := range user.AdditionalGids {
		status.SupplementalGroups = append(status.SupplementalGroups, int64(group))
	}
	return &runtimeapi.ContainerUser{Linux: status}
}

// nanoseconds gives 0 for what has not happened.
func nanoseconds(moment time.Time) int64 {
	if moment.IsZero() {
		return 0
	}
	return moment.UnixNano()
}
