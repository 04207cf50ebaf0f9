package namespace

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/opencontainers/runtime-spec/specs-go"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/nsthread"
)

// MoveDevices moves the host's network devices into the network namespace of a process, with
// their permanent, global addresses, and brings them up. Once, the caller must pass settle
// whether they are to stay; if not they go back as they were. After an error they have.
func MoveDevices(pid int, devices map[string]specs.LinuxNetDevice) (settle func(stay bool) error, err error) {
	host, err := netns.GetFromPath("/proc/self/ns/net")
	if err != nil {
		return nil, err
	}
	container, err := netns.GetFromPath(Path(pid, specs.NetworkNamespace))
	if err != nil {
		return nil, errors.Join(err, host.Close())
	}
	var undo []func() error
	settle = func(stay bool) error {
		var errs []error
		for i := len(undo) - 1; i >= 0 && !stay; i-- {
			errs = append(errs, undo[i]())
		}
		return errors.Join(append(errs, host.Close(), container.Close())...)
	}
	for _, name := range slices.Sorted(maps.Keys(devices)) {
		d, err := findDevice(name)
		if err == nil {
			var index int
			if index, err = d.move(d.index, host, container, cmp.Or(devices[name].Name, name), true); index != 0 {
				undo = append(undo, func() error {
					_, err := d.move(index, container, host, name, d.up)
					return err
				})
			}
		}
		if err != nil {
			return nil, errors.Join(fmt.Errorf("move network device %s: %w", name, err), settle(false))
		}
	}
	return settle, nil
}

// device is what a network device had on the host.
type device struct {
	index     int
	up        bool
	addresses []netlink.Addr
}

func findDevice(name string) (*device, error) {
	link, err := netlink.LinkByName(name)
	if err != nil {
		return nil, errkind.NotFound.Mark(err)
	}
	addresses, err := netlink.AddrList(link, netlink.FAMILY_ALL)
	addresses = slices.DeleteFunc(addresses, func(a netlink.Addr) bool {
		return a.Flags&unix.IFA_F_PERMANENT == 0 || a.Scope != unix.RT_SCOPE_UNIVERSE
	})
	return &device{link.Attrs().Index, link.Attrs().RawFlags&unix.IFF_UP != 0, addresses}, err
}

// move returns the device's index in the namespace to, once it has arrived there.
func (d *device) move(index int, from, to netns.NsHandle, name string, up bool) (arrived int, err error) {
	err = nsthread.Do(func() error {
		if err := netns.Set(to); err != nil {
			return err
		}
		links, err := netlink.LinkList()
		if err != nil {
			return err
		}
		// The index is chosen here, because a name with "%d" is only settled by the kernel.
		free := index
		for _, link := range links {
			if link.Attrs().Name == name {
				return errkind.Exists.Errorf("the namespace has a device called %s already", name)
			}
			free = max(free, link.Attrs().Index+1)
		}
		if err := errors.Join(netns.Set(from), moveLink(index, to, name, free), netns.Set(to)); err != nil {
			return err
		}
		arrived = free
		return d.configure(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: free}}, up)
	})
	return arrived, err
}

// moveLink moves and renames in one request, so that neither name can clash on the way.
func moveLink(index int, to netns.NsHandle, name string, newIndex int) error {
	request := nl.NewNetlinkRequest(unix.RTM_NEWLINK, unix.NLM_F_ACK)
	link := nl.NewIfInfomsg(unix.AF_UNSPEC)
	link.Index = int32(index)
	request.AddData(link)
	request.AddData(nl.NewRtAttr(unix.IFLA_IFNAME, nl.ZeroTerminated(name)))
	request.AddData(nl.NewRtAttr(unix.IFLA_NET_NS_FD, nl.Uint32Attr(uint32(to))))
	request.AddData(nl.NewRtAttr(unix.IFLA_NEW_IFINDEX, nl.Uint32Attr(uint32(newIndex))))
	_, err := request.Execute(unix.NETLINK_ROUTE, 0)
	return err
}

func (d *device) configure(link netlink.Link, up bool) error {
	for _, a := range d.addresses {
		if err := netlink.AddrAdd(link, &netlink.Addr{IPNet: a.IPNet, Peer: a.Peer, Broadcast: a.Broadcast}); err != nil {
			return fmt.Errorf("add address %s: %w", a.IPNet, err)
		}
	}
	if up {
		return netlink.LinkSetUp(link)
	}
	return nil
}
