package nri

import (
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/containerd/nri/pkg/api"
	specs "github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/sandbox"
	"github.com/cri-oci/cri-oci/sandbox/internal/limits"
)

func podMessage(pod *sandbox.Pod) *api.PodSandbox {
	message := &api.PodSandbox{
		Id:             pod.ID,
		Name:           pod.Name.Name,
		Uid:            pod.Name.UID,
		Namespace:      pod.Name.Namespace,
		Labels:         pod.Labels,
		Annotations:    pod.Annotations,
		RuntimeHandler: pod.Handler,
		Pid:            uint32(pod.InitPID),
		Linux: &api.LinuxPodSandbox{
			PodOverhead:  api.FromOCILinuxResources(pod.Overhead, nil),
			PodResources: api.FromOCILinuxResources(pod.Resources, nil),
			CgroupParent: pod.CgroupParent,
			Namespaces:   api.FromOCILinuxNamespaces(pod.Namespaces),
		},
	}
	for _, ip := range pod.IPs {
		message.Ips = append(message.Ips, ip.String())
	}
	return message
}

var states = map[sandbox.State]api.ContainerState{
	sandbox.Created: api.ContainerState_CONTAINER_CREATED,
	sandbox.Running: api.ContainerState_CONTAINER_RUNNING,
	sandbox.Exited:  api.ContainerState_CONTAINER_STOPPED,
}

// containerMessage shares nothing with its arguments, since the library writes each plugin's
// adjustment into it. The spec may be nil.
func containerMessage(c *sandbox.Container, spec *specs.Spec) *api.Container {
	_, digest, _ := strings.Cut(c.ImageRef, "@")
	message := &api.Container{
		Id:            c.ID,
		PodSandboxId:  c.PodID,
		Name:          c.Name.Name,
		State:         states[c.State],
		Labels:        maps.Clone(c.Labels),
		Annotations:   maps.Clone(c.Annotations),
		Image:         &api.Image{Name: c.ImageName, Digest: digest, ConfigDigest: c.ImageID},
		Pid:           uint32(c.HostPID),
		CreatedAt:     nanoseconds(c.CreatedAt),
		StartedAt:     nanoseconds(c.StartedAt),
		FinishedAt:    nanoseconds(c.Exit.At),
		ExitCode:      int32(c.Exit.Code),
		StatusReason:  string(c.Exit.Reason),
		StatusMessage: c.Exit.Message,
		Linux:         &api.LinuxContainer{CgroupsPath: c.CgroupsPath, Resources: api.FromOCILinuxResources(c.Resources, nil)},
	}
	if spec == nil {
		return message
	}
	process, linux := spec.Process, spec.Linux
	message.Args, message.Env = slices.Clone(process.Args), slices.Clone(process.Env)
	message.User = &api.User{Uid: process.User.UID, Gid: process.User.GID, AdditionalGids: process.User.AdditionalGids}
	message.Mounts, message.Hooks = api.FromOCIMounts(spec.Mounts), api.FromOCIHooks(spec.Hooks)
	for _, limit := range process.Rlimits {
		message.Rlimits = append(message.Rlimits, &api.POSIXRlimit{Type: limit.Type, Hard: limit.Hard, Soft: limit.Soft})
	}
	message.Linux = &api.LinuxContainer{
		Namespaces:  api.FromOCILinuxNamespaces(linux.Namespaces),
		Devices:     api.FromOCILinuxDevices(linux.Devices),
		Resources:   api.FromOCILinuxResources(limits.Merge(linux.Resources, c.Resources), nil),
		OomScoreAdj: api.Int(process.OOMScoreAdj),
		CgroupsPath: linux.CgroupsPath,
		IoPriority:  api.FromOCILinuxIOPriority(process.IOPriority),
		Scheduler:   api.FromOCILinuxScheduler(process.Scheduler),
		Sysctl:      maps.Clone(linux.Sysctl),
		NetDevices:  api.FromOCILinuxNetDevices(linux.NetDevices),
	}
	if linux.Seccomp != nil {
		message.Linux.SeccompPolicy = api.FromOCILinuxSeccomp(linux.Seccomp)
	}
	if rdt := linux.IntelRdt; rdt != nil {
		message.Linux.Rdt = &api.LinuxRdt{
			ClosId:           api.String(rdt.ClosID),
			Schemata:         api.RepeatedString(rdt.Schemata),
			EnableMonitoring: api.Bool(rdt.EnableMonitoring),
		}
	}
	return message
}

func nanoseconds(t time.Time) int64 {
	if t.IsZero() {
		return 0
	}
	return t.UnixNano()
}
