package bridge

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const fallbackMTU = 1500

// device is the bridge as it was set up.
type device struct {
	index   int
	mtu     int
	alias   string
	subnets []netip.Prefix
}

func (d device) isIntact() bool {
	link, err := netlink.LinkByIndex(d.index)
	return err == nil && link.Attrs().Flags&net.FlagUp != 0 && link.Attrs().Alias == d.alias
}

// setUp makes the bridge, or completes the one that is there.
func setUp(options Options, subnets []netip.Prefix) (device, error) {
	// The kernel keeps 255 bytes of an alias.
	name, mtu, alias := options.Name, options.MTU, options.Owner[max(0, len(options.Owner)-255):]
	if err := CheckSubnets(subnets); err != nil {
		return device{}, err
	}
	routes, err := dump(func() ([]netlink.Route, error) { return netlink.RouteList(nil, netlink.FAMILY_ALL) })
	if err != nil {
		return device{}, fmt.Errorf("list routes: %w", err)
	}
	if err := checkOverlap(name, subnets, routes); err != nil {
		return device{}, err
	}
	if mtu == 0 {
		mtu = defaultRouteMTU(routes)
	}
	link, err := makeBridge(name, mtu, alias)
	if err != nil {
		return device{}, err
	}
	for _, subnet := range subnets {
		if err := route(link, subnet); err != nil {
			return device{}, fmt.Errorf("subnet %s: %w", subnet, err)
		}
	}
	return device{index: link.Attrs().Index, mtu: mtu, alias: alias, subnets: subnets}, netlink.LinkSetUp(link)
}

func makeBridge(name string, mtu int, alias string) (netlink.Link, error) {
	attrs := netlink.NewLinkAttrs()
	// Without an address of its own a bridge borrows a port's, and changes it as pods come and go.
	attrs.Name, attrs.MTU, attrs.HardwareAddr = name, mtu, gatewaySlot.mac(podMACPrefix)
	err := netlink.LinkAdd(&netlink.Bridge{LinkAttrs: attrs, MulticastSnooping: new(false)})
	if err != nil && !errors.Is(err, unix.EEXIST) {
		return nil, err
	}
	link, err := netlink.LinkByName(name)
	if err != nil {
		return nil, err
	}
	if link.Type() != "bridge" || !bytes.Equal(link.Attrs().HardwareAddr, attrs.HardwareAddr) {
		return nil, errors.New("a link of that name exists and belongs to something else")
	}
	if err := claim(link, alias); err != nil {
		return nil, err
	}
	return link, netlink.LinkSetMTU(link, mtu)
}

// claim takes over another daemon's bridge only if that is empty: each would collect the
// other's pods as strays.
func claim(bridge netlink.Link, alias string) error {
	if owner := bridge.Attrs().Alias; owner != "" && owner != alias {
		theirs := newTenants()
		if _, err := survey(bridge.Attrs().Name, theirs); err != nil {
			return err
		}
		if len(theirs.byLink) > 0 {
			return fmt.Errorf("it has pods of another daemon, whose records are in %s: configure another bridge and subnet", owner)
		}
	}
	return netlink.LinkSetAlias(bridge, alias)
}

// route makes the host the gateway of subnet.
func route(bridge netlink.Link, subnet netip.Prefix) error {
	name := bridge.Attrs().Name
	// route_localnet lets the host reach a host port on 127.0.0.1. The firewall keeps pods from
	// using it the other way round.
	settings := [][2]string{{"ipv4/ip_forward", "1"}, {"ipv4/conf/" + name + "/route_localnet", "1"}}
	if subnet.Addr().Is6() {
		settings = [][2]string{
			{"ipv6/conf/" + name + "/disable_ipv6", "0"},
			{"ipv6/conf/" + name + "/accept_dad", "0"},
			{"ipv6/conf/all/forwarding", "1"},
		}
	}
	for _, setting := range settings {
		if err := sysctl(setting[0], setting[1]); err != nil {
			return err
		}
	}
	// A pod must not be able to advertise itself as the host's router. IPv6 may be absent.
	if err := sysctl("ipv6/conf/"+name+"/accept_ra", "0"); err != nil && !errors.Is(err, os.ErrNotExist) {
		return err
	}
	return netlink.AddrReplace(bridge, &netlink.Addr{IPNet: ipNet(gatewaySlot.in(subnet), subnet.Bits()), Flags: unix.IFA_F_NODAD})
}

// checkOverlap refuses a subnet that would cut the host off from a network that it is on.
func checkOverlap(name string, subnets []netip.Prefix, routes []netlink.Route) error {
	for _, r := range routes {
		if r.Dst == nil || r.Gw != nil || prefixOf(r.Dst).Bits() <= 1 {
			continue
		}
		if i := slices.IndexFunc(subnets, prefixOf(r.Dst).Overlaps); i >= 0 {
			if link, err := netlink.LinkByIndex(r.LinkIndex); err == nil && link.Attrs().Name != name && r.Type == unix.RTN_UNICAST {
				return fmt.Errorf("subnet %s overlaps %s on %s: configure another", subnets[i], r.Dst, link.Attrs().Name)
			}
		}
	}
	return nil
}

func defaultRouteMTU(routes []netlink.Route) int {
	for _, r := range routes {
		if r.Type != unix.RTN_UNICAST || r.Dst != nil && prefixOf(r.Dst).Bits() > 0 {
			continue
		}
		if link, err := netlink.LinkByIndex(r.LinkIndex); err == nil {
			return min(link.Attrs().MTU, 1<<16-1)
		}
	}
	return fallbackMTU
}

// survey adds the pods that are on the bridge to found, and returns every subnet that it has had.
func survey(name string, found *tenants) ([]netip.Prefix, error) {
	bridge, err := netlink.LinkByName(name)
	if isGone(err) {
		bridge = &netlink.Bridge{}
	} else if err != nil {
		return nil, err
	}
	links, err := dump(netlink.LinkList)
	if err != nil {
		return nil, err
	}
	for _, link := range links {
		attrs := link.Attrs()
		s, ours := slotOfMAC(attrs.HardwareAddr, hostMACPrefix)
		// One with no master was left by a process that died between making and enslaving it.
		if ours && strings.HasPrefix(attrs.Name, linkPrefix) && (attrs.MasterIndex == bridge.Attrs().Index || attrs.MasterIndex == 0) {
			found.adopt(attrs.Name, s)
		}
	}
	if bridge.Attrs().Index == 0 {
		return nil, nil
	}
	return subnetsOf(bridge)
}

func subnetsOf(bridge netlink.Link) ([]netip.Prefix, error) {
	addresses, err := dump(func() ([]netlink.Addr, error) { return netlink.AddrList(bridge, netlink.FAMILY_ALL) })
	var subnets []netip.Prefix
	for _, address := range addresses {
		if address.IP.IsGlobalUnicast() {
			subnets = append(subnets, prefixOf(address.IPNet).Masked())
		}
	}
	return subnets, err
}

// sysctl sets a value under /proc/sys/net. It writes only a change, because a nested node may
// have that folder read-only and already right.
func sysctl(name, value string) error {
	path := "/proc/sys/net/" + name
	if now, err := os.ReadFile(path); err != nil || strings.TrimSpace(string(now)) == value {
		return err
	}
	return os.WriteFile(path, []byte(value), 0)
}
