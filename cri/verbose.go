package cri

import (
	"cmp"
	"encoding/json"
	"fmt"
	"runtime"

	"github.com/opencontainers/image-spec/specs-go/v1"
	"github.com/opencontainers/runtime-spec/specs-go"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"
	"k8s.io/klog/v2"

	"github.com/cri-oci/cri-oci/cri/internal/translate"
	"github.com/cri-oci/cri-oci/image"
	"github.com/cri-oci/cri-oci/internal/cgroup"
	"github.com/cri-oci/cri-oci/internal/version"
	"github.com/cri-oci/cri-oci/network"
	"github.com/cri-oci/cri-oci/sandbox"
)

// The verbose part of a status is for people and their scripts. A kubelet never asks for it.

// runtimeInfo is what crictl info shows.
func (s *service) runtimeInfo(settings Settings) (map[string]string, error) {
	return verbose("config", struct {
		Settings
		Version       string              `json:"version"`
		Golang        string              `json:"golang"`
		CgroupDriver  cgroup.Driver       `json:"cgroupDriver"`
		ImageDir      string              `json:"imageDir"`
		StreamAddress string              `json:"streamAddress"`
		Network       network.Description `json:"network"`
	}{settings, version.Number, runtime.Version(), cmp.Or(s.driver, cgroup.Cgroupfs), s.images.Dir(), s.streams.Address(), s.network.Describe()})
}

// podInfo is what crictl inspectp shows. A pod has no bundle, but scripts look for its namespaces
// and its cgroup in runtimeSpec, so they get a spec that holds those.
func podInfo(pod *sandbox.Pod) (map[string]string, error) {
	config, err := translate.PodRequest(pod)
	if err != nil {
		return nil, err
	}
	return verbose("info", struct {
		PID            int                          `json:"pid"`
		RuntimeHandler string                       `json:"runtimeHandler"`
		Config         *runtimeapi.PodSandboxConfig `json:"config"`
		RuntimeSpec    specs.Spec                   `json:"runtimeSpec"`
		Resources      *specs.LinuxResources        `json:"resources,omitempty"`
		Overhead       *specs.LinuxResources        `json:"overhead,omitempty"`
	}{pod.InitPID, pod.Handler, config, specs.Spec{
		Version:  specs.Version,
		Hostname: pod.Hostname,
		Linux: &specs.Linux{
			Namespaces: pod.Namespaces, UIDMappings: pod.UIDMappings, GIDMappings: pod.GIDMappings,
			CgroupsPath: pod.CgroupParent, Sysctl: pod.Sysctls, MountLabel: pod.MountLabel,
		},
	}, pod.Resources, pod.Overhead})
}

// containerInfo is what crictl inspect shows, under the keys that scripts know from containerd.
func (s *service) containerInfo(container *sandbox.Container) (map[string]string, error) {
	config, err := translate.ContainerRequest(container)
	if err != nil {
		return nil, err
	}
	// The spec is gone after a reboot, and the rest is still worth showing.
	spec, err := s.node.Spec(container.ID)
	if err != nil {
		klog.V(2).Infof("The status of container %s lacks its spec: %v", container.Name, err)
	}
	return verbose("info", struct {
		SandboxID   string                      `json:"sandboxID"`
		PID         int                         `json:"pid"`
		Config      *runtimeapi.ContainerConfig `json:"config"`
		RuntimeSpec *specs.Spec                 `json:"runtimeSpec,omitempty"`
	}{container.PodID, container.HostPID, config, spec})
}

// imageInfo is what crictl inspecti shows.
func imageInfo(img *image.Image) (map[string]string, error) {
	return verbose("info", struct {
		ImageSpec v1.Image `json:"imageSpec"`
	}{img.Spec})
}

// verbose makes the extra information of a status, whose values are JSON.
func verbose(key string, value any) (map[string]string, error) {
	encoded, err := json.Marshal(value)
	if err != nil {
		return nil, fmt.Errorf("encode the verbose status: %w", err)
	}
	return map[string]string{key: string(encoded)}, nil
}
