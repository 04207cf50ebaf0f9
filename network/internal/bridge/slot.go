package bridge

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"net"
	"net/netip"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// A slot is an offset into the subnets. It fixes a pod's address in each, and its hardware
// addresses, so a neighbour that remembers an earlier holder of an address is still right.
type slot uint16

const (
	gatewaySlot slot = 1
	firstSlot   slot = 2

	linkPrefix = "pod"
	// The first four bytes of hardware addresses. Bit 0x02 marks them as locally administered.
	podMACPrefix  = "\x02\xc1\x0c\x00"
	hostMACPrefix = "\x02\xc1\x0c\x01"
)

// CheckSubnets returns an error unless a bridge can have these subnets.
func CheckSubnets(subnets []netip.Prefix) error {
	for i, subnet := range subnets {
		switch address := subnet.Addr(); {
		case !address.IsGlobalUnicast() || address.Is4In6():
			return errkind.Invalid.Errorf("subnet %s is not a range of ordinary addresses", subnet)
		case subnet != subnet.Masked():
			return errkind.Invalid.Errorf("subnet %s has host bits set: write %s", subnet, subnet.Masked())
		case address.BitLen()-subnet.Bits() < 2:
			return errkind.Invalid.Errorf("subnet %s is too small for a gateway and a pod", subnet)
		case i > 1 || i == 1 && address.Is4() == subnets[0].Addr().Is4():
			return errkind.Invalid.Errorf("subnet %s is the second of its IP family, and the built-in network takes one of each", subnet)
		}
	}
	return nil
}

// lastSlot leaves out the broadcast address of the smallest subnet.
func lastSlot(subnets []netip.Prefix) slot {
	bits := 16
	for _, subnet := range subnets {
		bits = min(bits, subnet.Addr().BitLen()-subnet.Bits())
	}
	return slot(1<<bits - 2)
}

// in returns the slot's address in subnet.
func (s slot) in(subnet netip.Prefix) netip.Addr {
	raw := subnet.Addr().AsSlice()
	low := raw[len(raw)-2:]
	binary.BigEndian.PutUint16(low, binary.BigEndian.Uint16(low)+uint16(s))
	address, _ := netip.AddrFromSlice(raw)
	return address
}

func (s slot) addresses(subnets []netip.Prefix) []netip.Addr {
	addresses := make([]netip.Addr, len(subnets))
	for i, subnet := range subnets {
		addresses[i] = s.in(subnet)
	}
	return addresses
}

// slotOf is the inverse of [slot.in]. It returns 0 for an address in none of the subnets.
func slotOf(address netip.Addr, subnets []netip.Prefix) slot {
	low := func(a netip.Addr) uint16 { raw := a.As16(); return binary.BigEndian.Uint16(raw[14:]) }
	for _, subnet := range subnets {
		if subnet.Contains(address) {
			return slot(low(address) - low(subnet.Addr()))
		}
	}
	return 0
}

func (s slot) mac(prefix string) net.HardwareAddr {
	return binary.BigEndian.AppendUint16([]byte(prefix), uint16(s))
}

// slotOfMAC is the inverse of [slot.mac].
func slotOfMAC(mac net.HardwareAddr, prefix string) (slot, bool) {
	if len(mac) != len(prefix)+2 || string(mac[:len(prefix)]) != prefix {
		return 0, false
	}
	return slot(binary.BigEndian.Uint16(mac[len(prefix):])), true
}

// linkName returns the name of the host's end of a pod's veth pair. It shows the beginning of
// a random ID, as crictl does, and a hash of any other.
func linkName(id string) string {
	const digits = 12
	if _, err := hex.DecodeString(id); err != nil || len(id) != 2*sha256.Size {
		sum := sha256.Sum256([]byte(id))
		id = hex.EncodeToString(sum[:])
	}
	return linkPrefix + id[:digits]
}

func ipNet(address netip.Addr, bits int) *net.IPNet {
	return &net.IPNet{IP: address.AsSlice(), Mask: net.CIDRMask(bits, address.BitLen())}
}

func prefixOf(n *net.IPNet) netip.Prefix {
	address, _ := netip.AddrFromSlice(n.IP)
	bits, _ := n.Mask.Size()
	return netip.PrefixFrom(address.Unmap(), bits)
}
