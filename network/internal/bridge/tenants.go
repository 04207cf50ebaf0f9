package bridge

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// A tenant is what one pod holds on the bridge. It does not change once it is in use.
type tenant struct {
	link     string // the name of the host's end of its veth pair
	slot     slot
	forwards []forward
}

// A listener is a host port in one IP family. Its address is unspecified for all of the host's.
type listener struct {
	protocol uint8
	netip.AddrPort
}

func (l listener) String() string {
	name := map[uint8]string{unix.IPPROTO_TCP: "tcp", unix.IPPROTO_UDP: "udp", unix.IPPROTO_SCTP: "sctp"}[l.protocol]
	return fmt.Sprintf("%s/%s", l.AddrPort, name)
}

// A forward leads from a host port to the pod behind link.
type forward struct {
	from listener
	to   netip.AddrPort
	link string
}

// tenants knows which addresses and host ports are taken.
type tenants struct {
	byLink   map[string]*tenant
	slots    map[slot]int // the number of tenants in each; only leftovers ever share one
	forwards map[listener]forward
	latest   slot
}

func newTenants() *tenants {
	return &tenants{byLink: map[string]*tenant{}, slots: map[slot]int{}, forwards: map[listener]forward{}}
}

// admit gives a pod a slot and its host ports, or nothing.
func (t *tenants) admit(e *Endpoint, subnets []netip.Prefix) (*tenant, error) {
	link := linkName(e.ID)
	if t.byLink[link] != nil {
		return nil, errkind.Exists.Errorf("link %s is already attached", link)
	}
	free, ok := t.freeSlot(lastSlot(subnets))
	if !ok {
		return nil, errkind.Exhausted.Errorf("every address of %v is in use", subnets)
	}
	forwards, err := forwardsTo(link, free.addresses(subnets), e.Ports)
	if err != nil {
		return nil, err
	}
	for _, f := range forwards {
		if holder, taken := t.forwards[f.from]; taken {
			return nil, errkind.Conflict.Errorf("host port %s already leads to the pod at %s", f.from, holder.to.Addr())
		}
	}
	pod := t.adopt(link, free)
	pod.forwards, t.latest = forwards, free
	for _, f := range forwards {
		t.forwards[f.from] = f
	}
	return pod, nil
}

// freeSlot goes round the subnet, so that an address rests for as long as it can: peers and
// connection tracking remember its last holder for a while.
func (t *tenants) freeSlot(last slot) (slot, bool) {
	s := t.latest
	for range last - firstSlot + 1 {
		if s++; s < firstSlot || s > last {
			s = firstSlot
		}
		if t.slots[s] == 0 {
			return s, true
		}
	}
	return 0, false
}

func forwardsTo(link string, addresses []netip.Addr, ports []Port) ([]forward, error) {
	wanted := map[listener]forward{}
	for _, port := range ports {
		if port.HostIP == netip.IPv6Loopback() {
			return nil, errkind.Unsupported.Errorf("host port %d is on ::1, from which Linux forwards nothing", port.HostPort)
		}
		reachable := false
		for _, address := range addresses {
			host := port.HostIP
			if !host.IsValid() {
				host = unspecified(address)
			}
			if host.Is4() != address.Is4() {
				continue
			}
			f := forward{listener{port.Protocol, netip.AddrPortFrom(host, port.HostPort)}, netip.AddrPortFrom(address, port.PodPort), link}
			if other, seen := wanted[f.from]; seen && other != f {
				return nil, errkind.Invalid.Errorf("host port %s leads to both container port %d and %d", f.from, other.to.Port(), port.PodPort)
			}
			wanted[f.from], reachable = f, true
		}
		// Charts written for any cluster list both 0.0.0.0 and ::, and mean whichever there is.
		if !reachable && !port.HostIP.IsUnspecified() {
			return nil, errkind.Unsupported.Errorf("host port %d is on %s, and the built-in network has no subnet of that IP family", port.HostPort, port.HostIP)
		}
	}
	return slices.Collect(maps.Values(wanted)), nil
}

func unspecified(like netip.Addr) netip.Addr {
	if like.Is4() {
		return netip.IPv4Unspecified()
	}
	return netip.IPv6Unspecified()
}

// adopt records that link holds slot s.
func (t *tenants) adopt(link string, s slot) *tenant {
	pod := &tenant{link: link, slot: s}
	t.byLink[link] = pod
	t.slots[s]++
	t.latest = max(t.latest, s)
	return pod
}

// adoptForward records a host port that was found in the kernel. Its link may have vanished with
// the pod's namespace; the address that it leads to then stays taken until the port is closed.
func (t *tenants) adoptForward(f forward, subnets []netip.Prefix) {
	pod := t.byLink[f.link]
	if pod == nil {
		pod = t.adopt(f.link, slotOf(f.to.Addr(), subnets))
	}
	pod.forwards = append(pod.forwards, f)
	t.forwards[f.from] = f
}

func (t *tenants) remove(pod *tenant) {
	delete(t.byLink, pod.link)
	if t.slots[pod.slot]--; t.slots[pod.slot] == 0 {
		delete(t.slots, pod.slot)
	}
	for _, f := range pod.forwards {
		delete(t.forwards, f.from)
	}
}

// except returns the tenants that are none of the pods with these IDs.
func (t *tenants) except(ids []string) []*tenant {
	others := maps.Clone(t.byLink)
	for _, id := range ids {
		delete(others, linkName(id))
	}
	return slices.Collect(maps.Values(others))
}
