package network

import (
	"net/netip"
	"slices"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// Pod is what a network is told about a pod.
type Pod struct {
	ID                   string
	Name, Namespace, UID string
	// NetNS is the path of the pod's network namespace. It need not exist before Attach.
	NetNS string
	Ports []Port
	// Annotations go to the plugins that ask for them. Those named
	// kubernetes.io/ingress-bandwidth and kubernetes.io/egress-bandwidth limit the pod's traffic.
	Annotations  map[string]string
	DNS          DNS
	CgroupParent string
}

// Protocol is a transport protocol.
type Protocol string

// The protocols that a host port can have.
const (
	TCP  Protocol = "tcp"
	UDP  Protocol = "udp"
	SCTP Protocol = "sctp"
)

// Port forwards a port of the host to one of a pod. One with no HostPort forwards nothing.
type Port struct {
	Protocol      Protocol   `json:"protocol"`
	HostIP        netip.Addr `json:"hostIP,omitzero"` // zero for every address of the host
	HostPort      uint16     `json:"hostPort"`
	ContainerPort uint16     `json:"containerPort"`
}

// DNS is a pod's resolver configuration.
type DNS struct {
	Servers  []string `json:"servers,omitempty"`
	Searches []string `json:"searches,omitempty"`
	Options  []string `json:"options,omitempty"`
}

// hostPorts returns the ports that forward something, each once.
func hostPorts(all []Port) ([]Port, error) {
	var ports []Port
	targets := map[Port]uint16{}
	for _, port := range all {
		if port.HostPort == 0 {
			continue
		}
		port.HostIP = port.HostIP.Unmap()
		listener := Port{Protocol: port.Protocol, HostIP: port.HostIP, HostPort: port.HostPort}
		switch target, seen := targets[listener]; {
		case port.Protocol != TCP && port.Protocol != UDP && port.Protocol != SCTP:
			return nil, errkind.Invalid.Errorf("host port %d has protocol %q, which is not tcp, udp or sctp", port.HostPort, port.Protocol)
		case port.ContainerPort == 0:
			return nil, errkind.Invalid.Errorf("host port %d/%s leads to no container port", port.HostPort, port.Protocol)
		case port.HostIP.Zone() != "":
			return nil, errkind.Invalid.Errorf("host port %d/%s has an address with a zone, %s", port.HostPort, port.Protocol, port.HostIP)
		case !seen:
			targets[listener] = port.ContainerPort
			ports = append(ports, port)
		case target != port.ContainerPort:
			return nil, errkind.Invalid.Errorf("host port %d/%s leads to both container port %d and %d",
				port.HostPort, port.Protocol, target, port.ContainerPort)
		}
	}
	return ports, nil
}

// primaryFirst moves the first address of the preferred family to the front.
func primaryFirst(addresses []netip.Addr, preferIPv6 bool) []netip.Addr {
	i := slices.IndexFunc(addresses, func(a netip.Addr) bool { return a.Is6() == preferIPv6 })
	if i <= 0 {
		return addresses
	}
	return slices.Concat(addresses[i:i+1], addresses[:i], addresses[i+1:])
}
