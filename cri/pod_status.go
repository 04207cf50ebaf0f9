package cri

import (
	"context"
	"time"

	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/cri/internal/translate"
	"github.com/cri-oci/cri-oci/sandbox"
)

func (s *service) PodSandboxStatus(_ context.Context, request *runtimeapi.PodSandboxStatusRequest) (*runtimeapi.PodSandboxStatusResponse, error) {
	// The kubelet keeps the newest status that it has seen, so the time is taken before the look.
	response := &runtimeapi.PodSandboxStatusResponse{Timestamp: time.Now().UnixNano()}
	pod, err := s.node.Pod(request.GetPodSandboxId())
	if err != nil {
		return nil, err
	}
	if response.Status, err = podStatus(pod); err != nil {
		return nil, err
	}
	if response.ContainersStatuses, err = containerStatuses(s.node.ContainersOf(pod.ID)); err != nil {
		return nil, err
	}
	if request.GetVerbose() {
		response.Info, err = podInfo(pod)
	}
	return response, err
}

func podStatus(pod *sandbox.Pod) (*runtimeapi.PodSandboxStatus, error) {
	config, err := translate.PodRequest(pod)
	if err != nil {
		return nil, err
	}
	network := &runtimeapi.PodSandboxNetworkStatus{}
	for i, address := range pod.IPs {
		if i == 0 {
			network.Ip = address.String()
		} else {
			network.AdditionalIps = append(network.AdditionalIps, &runtimeapi.PodIP{Ip: address.String()})
		}
	}
	return &runtimeapi.PodSandboxStatus{
		Id:        pod.ID,
		Metadata:  podMetadata(pod),
		State:     podState(pod),
		CreatedAt: pod.CreatedAt.UnixNano(),
		Network:   network,
		Linux: &runtimeapi.LinuxPodSandboxStatus{Namespaces: &runtimeapi.Namespace{
			Options: config.GetLinux().GetSecurityContext().GetNamespaceOptions(),
		}},
		Labels:         pod.Labels,
		Annotations:    pod.Annotations,
		RuntimeHandler: pod.Handler,
	}, nil
}

func podMetadata(pod *sandbox.Pod) *runtimeapi.PodSandboxMetadata {
	return &runtimeapi.PodSandboxMetadata{Name: pod.Name.Name, Uid: pod.Name.UID, Namespace: pod.Name.Namespace, Attempt: pod.Name.Attempt}
}

func podState(pod *sandbox.Pod) runtimeapi.PodSandboxState {
	if pod.Ready {
		return runtimeapi.PodSandboxState_SANDBOX_READY
	}
	return runtimeapi.PodSandboxState_SANDBOX_NOTREADY
}
