package network

import (
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/network/internal/bridge"
)

// endpoint describes a pod to the built-in network.
func endpoint(pod Pod, ports []Port, limits bandwidth) *bridge.Endpoint {
	e := &bridge.Endpoint{ID: pod.ID, NetNS: pod.NetNS, IngressRate: limits.ingress, EgressRate: limits.egress}
	for _, port := range ports {
		e.Ports = append(e.Ports, bridge.Port{
			Protocol: map[Protocol]uint8{TCP: unix.IPPROTO_TCP, UDP: unix.IPPROTO_UDP, SCTP: unix.IPPROTO_SCTP}[port.Protocol],
			HostIP:   port.HostIP,
			HostPort: port.HostPort,
			PodPort:  port.ContainerPort,
		})
	}
	return e
}

// subnets returns those from which the built-in network gives a new pod its addresses.
func (n *Network) subnets() []netip.Prefix {
	if len(n.options.Subnets) > 0 {
		return n.options.Subnets
	}
	if cidrs := n.podCIDRs.get(); len(cidrs) > 0 {
		return cidrs
	}
	return []netip.Prefix{netip.MustParsePrefix(DefaultSubnet)}
}

// CheckSubnets returns an error unless the built-in network can have these subnets.
func CheckSubnets(subnets []netip.Prefix) error { return bridge.CheckSubnets(subnets) }
