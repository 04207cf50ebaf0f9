package sandbox

import (
	"fmt"
	"net/netip"
	"time"

	specs "github.com/opencontainers/runtime-spec/specs-go"
)

// PodName identifies a pod to its owner. No two pods on a node have the same.
type PodName struct {
	Namespace string `json:"namespace"`
	Name      string `json:"name"`
	UID       string `json:"uid"`
	Attempt   uint32 `json:"attempt,omitempty"`
}

func (n PodName) String() string { return fmt.Sprintf("%s/%s", n.Namespace, n.Name) }

// Scope says who shares a namespace.
type Scope string

// The scopes.
const (
	ScopeContainer Scope = ""     // each container has its own
	ScopePod       Scope = "pod"  // the containers of a pod share one
	ScopeNode      Scope = "node" // they use the node's
)

// PodConfig describes a pod. Nobody changes it, or what it points to, after [Node.RunPod].
type PodConfig struct {
	Name        PodName           `json:"name"`
	Labels      map[string]string `json:"labels,omitempty"`
	Annotations map[string]string `json:"annotations,omitempty"`
	// Handler is the runtime class that the pod asked for.
	Handler      string `json:"handler,omitempty"`
	LogDirectory string `json:"logDirectory,omitempty"`

	// Hostname is the node's if empty.
	Hostname string `json:"hostname,omitempty"`
	// DNS is what the pod's /etc/resolv.conf says. If nil, it is a copy of the node's.
	DNS   *DNS   `json:"dns,omitempty"`
	Ports []Port `json:"ports,omitempty"`

	// HostNetwork gives the pod the node's network and UTS namespaces.
	HostNetwork bool `json:"hostNetwork,omitempty"`
	// HostIPC gives it the node's IPC namespace and /dev/shm.
	HostIPC bool `json:"hostIPC,omitempty"`
	// PID is ScopePod for a pod that needs a PID namespace, and so a process, of its own.
	PID Scope `json:"pid,omitempty"`
	// With ID mappings, the pod has a user namespace, and its images are mapped into it.
	UIDMappings []specs.LinuxIDMapping `json:"uidMappings,omitempty"`
	GIDMappings []specs.LinuxIDMapping `json:"gidMappings,omitempty"`
	// Sysctls are set in the pod's namespaces, once its network is attached.
	Sysctls map[string]string `json:"sysctls,omitempty"`
	// ProcessLabel and MountLabel are the SELinux labels of the pod's containers and files.
	ProcessLabel string `json:"processLabel,omitempty"`
	MountLabel   string `json:"mountLabel,omitempty"`

	// CgroupParent is the cgroup, or the systemd slice, that holds the pod's containers.
	CgroupParent string `json:"cgroupParent,omitempty"`
	// Resources and Overhead are for plugins to read. Whoever made CgroupParent enforces them.
	Resources *specs.LinuxResources `json:"resources,omitempty"`
	Overhead  *specs.LinuxResources `json:"overhead,omitempty"`

	// Payload is the caller's. It is stored and handed back unread.
	Payload []byte `json:"payload,omitempty"`
}

// DNS is the content of a resolv.conf.
type DNS struct {
	Servers  []string `json:"servers,omitempty"`
	Searches []string `json:"searches,omitempty"`
	Options  []string `json:"options,omitempty"`
}

// Port publishes a port of the pod on the node.
type Port struct {
	Protocol      string     `json:"protocol"` // tcp, udp or sctp
	HostIP        netip.Addr `json:"hostIP,omitzero"`
	HostPort      uint16     `json:"hostPort"`
	ContainerPort uint16     `json:"containerPort"`
}

// Pod is a pod at one moment. It is shared between readers and never changes.
type Pod struct {
	ID string `json:"id"`
	PodConfig
	CreatedAt time.Time `json:"createdAt"`
	// Ready is false once the pod is stopped, its own process has died, or the node has rebooted.
	Ready bool `json:"ready"`
	// IPs are the pod's addresses, the primary one first, for as long as it holds them.
	IPs []netip.Addr `json:"ips,omitempty"`
	// Namespaces are those that the pod holds, with the files that pin them.
	Namespaces []specs.LinuxNamespace `json:"namespaces,omitempty"`
	// InitPID is process 1 of the pod's PID namespace, as the node sees it, or 0.
	InitPID int `json:"initPID,omitempty"`
}
