package bridge

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

const (
	// fromPodMark is set on a packet that a pod sends to a host port. It is the bit that the
	// portmap plugin uses, which the rest of Kubernetes stays clear of.
	fromPodMark = 0x2000

	statusDNAT = 1 << 5 // IPS_DST_NAT

	// Registers are four bytes wide, and a longer value runs on into the next ones.
	register = unix.NFT_REG32_00

	// Offsets of addresses in IP headers, and of the destination port in TCP, UDP and SCTP.
	source4, destination4, destination6, destinationPort = 12, 16, 24, 2
)

// A clause is a condition or an action. A rule is a row of them.
type clause = []expr.Any

// install replaces the table's rules in one transaction, and keeps what its maps hold.
func (w *firewall) install(conn *nftables.Conn) error {
	conn.AddTable(w.table)
	for _, m := range portMaps() {
		if err := conn.AddSet(m.set(w.table), nil); err != nil {
			return err
		}
	}
	chain := func(c nftables.Chain) func(...clause) {
		c.Table = w.table
		conn.FlushChain(conn.AddChain(&c))
		return func(clauses ...clause) {
			conn.AddRule(&nftables.Rule{Table: w.table, Chain: &c, Exprs: slices.Concat(clauses...)})
		}
	}
	nat := func(name string, hook *nftables.ChainHook, priority *nftables.ChainPriority) func(...clause) {
		return chain(nftables.Chain{Name: name, Type: nftables.ChainTypeNAT, Hooknum: hook, Priority: priority})
	}
	fromBridge := link(expr.MetaKeyIIFNAME, expr.CmpOpEq, w.table.Name)
	toBridge := link(expr.MetaKeyOIFNAME, expr.CmpOpEq, w.table.Name)
	masquerade := clause{&expr.Masq{FullyRandom: true}}

	// With route_localnet a pod could reach what listens on the host's 127.0.0.1, or pose as it.
	// This chain runs before replies get their addresses back, so host ports still work.
	guard := chain(nftables.Chain{
		Name: "guard", Type: nftables.ChainTypeFilter, Hooknum: nftables.ChainHookPrerouting, Priority: nftables.ChainPriorityRaw,
	})
	guard(fromBridge, loopback4(destination4), verdict(expr.VerdictDrop, ""))
	guard(fromBridge, loopback4(source4), verdict(expr.VerdictDrop, ""))

	hostPorts := chain(nftables.Chain{Name: "host_ports"})
	// Nothing can be routed from ::1, so a client is refused there at once and tries 127.0.0.1.
	hostPorts(family(true), header(destination6, netip.IPv6Loopback().AsSlice()), verdict(expr.VerdictReturn, ""))
	hostPorts(fromBridge, setMark(fromPodMark))
	for _, m := range portMaps() {
		hostPorts(family(m.ipv6), m.translate(w.table))
	}
	prerouting := nat("prerouting", nftables.ChainHookPrerouting, nftables.ChainPriorityNATDest)
	// A port on 127.0.0.1 is for the host alone, and not for a neighbour that forges that address.
	prerouting(loopback4(destination4), verdict(expr.VerdictReturn, ""))
	prerouting(toHost(), verdict(expr.VerdictJump, "host_ports"))
	nat("output", nftables.ChainHookOutput, nftables.ChainPriorityNATDest)(toHost(), verdict(expr.VerdictJump, "host_ports"))

	// A pod would answer another pod, or 127.0.0.1, without going back through the host.
	postrouting := nat("postrouting", nftables.ChainHookPostrouting, nftables.ChainPriorityNATSource)
	postrouting(toBridge, hasBits(&expr.Meta{Key: expr.MetaKeyMARK, Register: register}, fromPodMark),
		hasBits(&expr.Ct{Key: expr.CtKeySTATUS, Register: register}, statusDNAT), masquerade)
	postrouting(toBridge, loopback4(source4), masquerade)
	if w.masquerade {
		postrouting(fromBridge, link(expr.MetaKeyOIFNAME, expr.CmpOpNeq, w.table.Name), masquerade)
	}
	return conn.Flush()
}

// translate looks the packet's destination up in the map, and sends it to what is found.
func (m portMap) translate(table *nftables.Table) clause {
	size, offset, family := m.addressType().Bytes, uint32(destination4), uint32(unix.NFPROTO_IPV4)
	if m.ipv6 {
		offset, family = destination6, unix.NFPROTO_IPV6
	}
	var key clause
	next := uint32(register)
	if m.byAddress {
		key = clause{&expr.Payload{Base: expr.PayloadBaseNetworkHeader, Offset: offset, Len: size, DestRegister: next}}
		next += size / 4
	}
	set := m.set(table)
	return append(key,
		&expr.Meta{Key: expr.MetaKeyL4PROTO, Register: next},
		&expr.Payload{Base: expr.PayloadBaseTransportHeader, Offset: destinationPort, Len: 2, DestRegister: next + 1},
		&expr.Lookup{SetName: set.Name, SetID: set.ID, SourceRegister: register, DestRegister: register, IsDestRegSet: true},
		&expr.NAT{Type: expr.NATTypeDestNAT, Family: family, RegAddrMin: register, RegProtoMin: register + size/4, Specified: true},
	)
}

func link(direction expr.MetaKey, op expr.CmpOp, name string) clause {
	padded := make([]byte, unix.IFNAMSIZ)
	copy(padded, name)
	return clause{&expr.Meta{Key: direction, Register: register}, &expr.Cmp{Op: op, Register: register, Data: padded}}
}

func family(ipv6 bool) clause {
	value := byte(unix.NFPROTO_IPV4)
	if ipv6 {
		value = unix.NFPROTO_IPV6
	}
	return clause{&expr.Meta{Key: expr.MetaKeyNFPROTO, Register: register}, &expr.Cmp{Register: register, Data: []byte{value}}}
}

// header matches the bytes at an offset in the IP header.
func header(offset uint32, want []byte) clause {
	return clause{
		&expr.Payload{Base: expr.PayloadBaseNetworkHeader, Offset: offset, Len: uint32(len(want)), DestRegister: register},
		&expr.Cmp{Register: register, Data: want},
	}
}

func loopback4(offset uint32) clause { return append(family(false), header(offset, []byte{127})...) }

func toHost() clause {
	return clause{
		&expr.Fib{FlagDADDR: true, ResultADDRTYPE: true, Register: register},
		&expr.Cmp{Register: register, Data: word(unix.RTN_LOCAL)},
	}
}

func hasBits(load expr.Any, bits uint32) clause {
	return clause{
		load,
		&expr.Bitwise{SourceRegister: register, DestRegister: register, Len: 4, Mask: word(bits), Xor: word(0)},
		&expr.Cmp{Op: expr.CmpOpNeq, Register: register, Data: word(0)},
	}
}

func setMark(bits uint32) clause {
	return clause{
		&expr.Meta{Key: expr.MetaKeyMARK, Register: register},
		&expr.Bitwise{SourceRegister: register, DestRegister: register, Len: 4, Mask: word(^bits), Xor: word(bits)},
		&expr.Meta{Key: expr.MetaKeyMARK, Register: register, SourceRegister: true},
	}
}

func verdict(kind expr.VerdictKind, chain string) clause {
	return clause{&expr.Verdict{Kind: kind, Chain: chain}}
}

func word(value uint32) []byte { return binary.NativeEndian.AppendUint32(nil, value) }
