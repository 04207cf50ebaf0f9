package bridge

import (
	"fmt"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// doomedGroup is the link group of those that are being deleted, far above the numbers that
// operators give their own.
const doomedGroup = 0x0c10c0de

// unplug removes what is left of a pod's veth pair and neighbour entries.
func (b *Bridge) unplug(pod *tenant) error {
	bridge, err := netlink.LinkByName(b.options.Name)
	if err == nil {
		err = forgetNeighbours(bridge, pod.slot)
	}
	if err != nil && !isGone(err) {
		return err
	}
	if err := b.deleteLink(pod.link); err != nil && !isGone(err) {
		return fmt.Errorf("delete %s: %w", pod.link, err)
	}
	return nil
}

// deleteLink marks the link, and in its turn deletes all that are marked by then. A deletion
// waits for RCU grace periods under the kernel's lock for links, which every pod's start needs
// too; this way pods that stop together share most of those waits.
func (b *Bridge) deleteLink(name string) error {
	link, err := netlink.LinkByName(name)
	if err != nil {
		return err
	}
	if err := netlink.LinkSetGroup(link, doomedGroup); err != nil {
		return err
	}
	b.deleting.Lock()
	defer b.deleting.Unlock()
	if _, err := netlink.LinkByIndex(link.Attrs().Index); err != nil {
		return err // it went with an earlier batch
	}
	request := nl.NewNetlinkRequest(unix.RTM_DELLINK, unix.NLM_F_ACK)
	request.AddData(nl.NewIfInfomsg(unix.AF_UNSPEC))
	request.AddData(nl.NewRtAttr(unix.IFLA_GROUP, nl.Uint32Attr(doomedGroup)))
	_, err = request.Execute(unix.NETLINK_ROUTE, 0)
	return err
}

func forgetNeighbours(bridge netlink.Link, s slot) error {
	subnets, err := subnetsOf(bridge)
	if err != nil {
		return err
	}
	for _, address := range s.addresses(subnets) {
		if err := netlink.NeighDel(neighbour(bridge.Attrs().Index, address, s)); err != nil && !isGone(err) {
			return err
		}
	}
	return nil
}
