package bridge

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"os"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/failpoint"
	"github.com/cri-oci/cri-oci/internal/nsthread"
	"github.com/cri-oci/cri-oci/internal/procsys"
)

// plug joins a pod to the bridge. Nothing here waits for an RCU grace period, which would take
// longer than all the rest: the pod's end is born in its namespace, under its final name.
func (d device) plug(pod *tenant, e *Endpoint, name string) error {
	ns, err := os.Open(e.NetNS)
	if err != nil {
		return err
	}
	defer ns.Close()
	host, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return err
	}
	defer host.Close()
	parameters, err := procsys.Open()
	if err != nil {
		return err
	}
	defer parameters.Close()

	attrs := netlink.NewLinkAttrs()
	attrs.Name, attrs.MTU, attrs.HardwareAddr, attrs.MasterIndex = pod.link, d.mtu, pod.slot.mac(hostMACPrefix), d.index
	// Left to itself veth allocates a queue for each CPU, and then waits while it retires them.
	attrs.NumTxQueues, attrs.NumRxQueues = 1, 1
	veth := netlink.NewVeth(attrs)
	veth.PeerName, veth.PeerHardwareAddr, veth.PeerNamespace = name, pod.slot.mac(podMACPrefix), netlink.NsFd(ns.Fd())
	switch err := host.LinkAdd(veth); {
	case errors.Is(err, unix.EXFULL):
		return errkind.Exhausted.Errorf("it has the 1023 ports that Linux allows a bridge")
	case err != nil:
		return fmt.Errorf("make veth pair %s: %w", pod.link, err)
	}
	if err := failpoint.Pass("network.link"); err != nil {
		return err
	}
	// A port needs no IPv6 of its own, and each would lengthen the host's lists of link routes.
	tuneIPv6(parameters, pod.link, "disable_ipv6", "1")
	if err := d.configureHostEnd(host, veth, pod.slot, e.IngressRate); err != nil {
		return fmt.Errorf("configure %s: %w", pod.link, err)
	}
	err = nsthread.Do(func() error {
		if err := unix.Setns(int(ns.Fd()), unix.CLONE_NEWNET); err != nil {
			return err
		}
		d.quietIPv6(parameters, name)
		return d.configurePodEnd(name, pod.slot, e.EgressRate)
	})
	if err != nil {
		return fmt.Errorf("configure the pod's %s: %w", name, err)
	}
	// The bridge forwards once a kernel worker has noticed the carrier. Asking for a link does
	// that work now, so that the pod's first packet is not lost.
	_, err = host.LinkByIndex(veth.Index)
	if err == nil {
		_, err = host.LinkByIndex(d.index)
	}
	return err
}

func (d device) configureHostEnd(host *netlink.Handle, veth netlink.Link, s slot, rate uint64) error {
	// A pod that calls its own host port, or a Service of its own, is sent back the way it came.
	if err := host.LinkSetHairpin(veth, true); err != nil {
		return err
	}
	for _, address := range s.addresses(d.subnets) {
		if err := host.NeighSet(neighbour(d.index, address, s)); err != nil {
			return err
		}
	}
	if err := limit(host, veth, rate); err != nil {
		return err
	}
	return host.LinkSetUp(veth)
}

// configurePodEnd runs in the pod's network namespace.
func (d device) configurePodEnd(name string, s slot, rate uint64) error {
	inside, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return err
	}
	defer inside.Close()
	link, err := inside.LinkByName(name)
	if err != nil {
		return err
	}
	if err := errors.Join(limit(inside, link, rate), inside.LinkSetUp(link)); err != nil {
		return err
	}
	index := link.Attrs().Index
	for _, subnet := range d.subnets {
		gateway := gatewaySlot.in(subnet)
		if err := inside.AddrAdd(link, &netlink.Addr{IPNet: ipNet(s.in(subnet), subnet.Bits()), Flags: unix.IFA_F_NODAD}); err != nil {
			return fmt.Errorf("add address %s: %w", s.in(subnet), err)
		}
		if err := inside.NeighSet(neighbour(index, gateway, gatewaySlot)); err != nil {
			return err
		}
		if err := inside.RouteAdd(&netlink.Route{LinkIndex: index, Gw: gateway.AsSlice()}); err != nil {
			return fmt.Errorf("add the default route through %s: %w", gateway, err)
		}
	}
	_, err = inside.LinkByIndex(index) // as in plug
	return err
}

// quietIPv6 keeps a new pod from multicasting to all the others, and from taking one for a router.
func (d device) quietIPv6(parameters procsys.Tree, name string) {
	if !slices.ContainsFunc(d.subnets, func(subnet netip.Prefix) bool { return subnet.Addr().Is6() }) {
		tuneIPv6(parameters, name, "disable_ipv6", "1")
		return
	}
	tuneIPv6(parameters, name, "accept_ra", "0")
	tuneIPv6(parameters, name, "accept_dad", "0")
}

// tuneIPv6 sets an option of a link. A pod works without, as it must where IPv6 is absent, or
// where /proc/sys is read-only and no other procfs may be made.
func tuneIPv6(parameters procsys.Tree, link, option, value string) {
	_ = parameters.Write("net/ipv6/conf/"+link+"/"+option, value)
}

// neighbour returns a permanent entry. Learnt ones need a broadcast, and count against a limit
// of 1024 that all namespaces share, which 500 pods and their gateway would reach.
func neighbour(linkIndex int, address netip.Addr, s slot) *netlink.Neigh {
	return &netlink.Neigh{LinkIndex: linkIndex, State: netlink.NUD_PERMANENT, IP: address.AsSlice(), HardwareAddr: s.mac(podMACPrefix)}
}

// limit shapes what link sends to rate bits a second, unless that is 0.
func limit(h *netlink.Handle, link netlink.Link, rate uint64) error {
	if rate == 0 {
		return nil
	}
	// The bucket holds a tenth of a second, and at least one packet of the largest size.
	bytes := rate / 8
	burst := uint32(min(max(bytes/10, uint64(link.Attrs().MTU)+128), math.MaxUint32/4))
	err := h.QdiscAdd(&netlink.Tbf{
		QdiscAttrs: netlink.QdiscAttrs{LinkIndex: link.Attrs().Index, Handle: netlink.MakeHandle(1, 0), Parent: netlink.HANDLE_ROOT},
		Rate:       bytes,
		Buffer:     netlink.Xmittime(bytes, burst),
		Limit:      max(2*burst, 128<<10),
	})
	if err != nil {
		return fmt.Errorf("limit bandwidth: %w", err)
	}
	return nil
}
