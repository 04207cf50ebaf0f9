// Package kubelet makes the CRI requests that a kubelet makes for an ordinary
// pod, and sends them to any runtime.
package kubelet

import (
	"crypto/rand"
	"os"
	"strings"

	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"
)

// CgroupDriver returns the driver that tests use: cgroupfs, unless
// CRI_OCI_TEST_CGROUP_DRIVER says systemd.
func CgroupDriver() string {
	if driver := os.Getenv("CRI_OCI_TEST_CGROUP_DRIVER"); driver != "" {
		return driver
	}
	return "cgroupfs"
}

// CgroupParent returns the cgroup below which pods are put.
func CgroupParent() string {
	if CgroupDriver() == "systemd" {
		return "/kubepods.slice"
	}
	return "/kubepods"
}

// PodConfig returns a pod with a network of its own and a new UID.
func PodConfig(name string) *runtimeapi.PodSandboxConfig {
	uid := strings.ToLower(rand.Text())
	return &runtimeapi.PodSandboxConfig{
		Metadata:     &runtimeapi.PodSandboxMetadata{Name: name, Namespace: "default", Uid: uid},
		Hostname:     name,
		LogDirectory: "/var/log/pods/default_" + name + "_" + uid,
		DnsConfig: &runtimeapi.DNSConfig{
			Servers:  []string{"127.0.0.53"},
			Searches: []string{"default.svc.cluster.local", "svc.cluster.local", "cluster.local"},
			Options:  []string{"ndots:5"},
		},
		Labels: map[string]string{
			"io.kubernetes.pod.name":      name,
			"io.kubernetes.pod.namespace": "default",
			"io.kubernetes.pod.uid":       uid,
		},
		Annotations: map[string]string{"kubernetes.io/config.source": "api"},
		Linux: &runtimeapi.LinuxPodSandboxConfig{
			CgroupParent: CgroupParent(),
			SecurityContext: &runtimeapi.LinuxSandboxSecurityContext{
				NamespaceOptions: &runtimeapi.NamespaceOption{Pid: runtimeapi.NamespaceMode_CONTAINER},
				Seccomp:          defaultSeccomp(),
			},
		},
	}
}

// HostNetworkPodConfig returns a pod on the node's network.
func HostNetworkPodConfig(name string) *runtimeapi.PodSandboxConfig {
	pod := PodConfig(name)
	pod.Hostname = ""
	pod.Linux.SecurityContext.NamespaceOptions.Network = runtimeapi.NamespaceMode_NODE
	return pod
}

// ContainerConfig returns a container with the default seccomp profile, the
// kubelet's masked and read-only paths, and limits of one CPU and 128 MiB. With
// no command it runs the image's. Client.Create gives it its pod's namespaces.
func ContainerConfig(name, image string, command ...string) *runtimeapi.ContainerConfig {
	return &runtimeapi.ContainerConfig{
		Metadata:    &runtimeapi.ContainerMetadata{Name: name},
		Image:       &runtimeapi.ImageSpec{Image: image, UserSpecifiedImage: image},
		Command:     command,
		LogPath:     name + "/0.log",
		Labels:      map[string]string{"io.kubernetes.container.name": name},
		Annotations: map[string]string{"io.kubernetes.container.restartCount": "0"},
		Linux: &runtimeapi.LinuxContainerConfig{
			Resources: &runtimeapi.LinuxContainerResources{
				CpuPeriod: 100_000, CpuQuota: 100_000, CpuShares: 102,
				MemoryLimitInBytes: 128 << 20, OomScoreAdj: 990,
			},
			SecurityContext: &runtimeapi.LinuxContainerSecurityContext{
				Seccomp: defaultSeccomp(),
				MaskedPaths: []string{
					"/proc/asound", "/proc/acpi", "/proc/interrupts", "/proc/kcore", "/proc/keys",
					"/proc/latency_stats", "/proc/timer_list", "/proc/timer_stats", "/proc/sched_debug",
					"/proc/scsi", "/sys/firmware", "/sys/devices/virtual/powercap",
				},
				ReadonlyPaths: []string{"/proc/bus", "/proc/fs", "/proc/irq", "/proc/sys", "/proc/sysrq-trigger"},
			},
		},
	}
}

func defaultSeccomp() *runtimeapi.SecurityProfile {
	return &runtimeapi.SecurityProfile{ProfileType: runtimeapi.SecurityProfile_RuntimeDefault}
}
