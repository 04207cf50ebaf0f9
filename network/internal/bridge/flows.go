package bridge

import (
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
	"k8s.io/klog/v2"
)

// forgetFlows drops the tracked UDP flows to host ports that have just changed hands. A client
// that keeps sending from one port keeps its flow alive, and would never reach the new holder.
func forgetFlows(forwards []forward) {
	stale := map[netlink.InetFamily]*udpFlows{}
	for _, f := range forwards {
		if f.from.protocol != unix.IPPROTO_UDP {
			continue
		}
		family := netlink.InetFamily(unix.AF_INET)
		if f.from.Addr().Is6() {
			family = unix.AF_INET6
		}
		if stale[family] == nil {
			stale[family] = &udpFlows{ports: map[uint16]bool{}}
		}
		stale[family].ports[f.from.Port()] = true
	}
	for family, flows := range stale {
		// The ports are in order whatever happens here, so this is no reason to fail a pod.
		if err := flows.forget(family); err != nil {
			klog.ErrorS(err, "UDP flows that began before a host port changed may go astray")
		}
	}
}

// udpFlows selects the flows to some ports of the host itself. Those to the same port of another
// machine, such as a name server's, are left alone.
type udpFlows struct {
	ports map[uint16]bool
	local map[netip.Addr]bool
}

func (u *udpFlows) forget(family netlink.InetFamily) error {
	addresses, err := dump(func() ([]netlink.Addr, error) { return netlink.AddrList(nil, int(family)) })
	if err != nil {
		return err
	}
	u.local = map[netip.Addr]bool{}
	for _, address := range addresses {
		u.local[prefixOf(address.IPNet).Addr()] = true
	}
	_, err = netlink.ConntrackDeleteFilters(netlink.ConntrackTable, family, u)
	return err
}

func (u *udpFlows) MatchConntrackFlow(flow *netlink.ConntrackFlow) bool {
	to, _ := netip.AddrFromSlice(flow.Forward.DstIP)
	return flow.Forward.Protocol == unix.IPPROTO_UDP && u.ports[flow.Forward.DstPort] && (u.local[to.Unmap()] || to.IsLoopback())
}
