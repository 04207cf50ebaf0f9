package bridge

import (
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"
)

func TestWhatTheKernelIsToldCanBeReadBack(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 1000 {
		raw := make([]byte, []int{4, 16}[random.IntN(2)])
		for i := range raw {
			raw[i] = byte(random.Uint32())
		}
		base, _ := netip.AddrFromSlice(raw)
		subnets := []netip.Prefix{netip.PrefixFrom(base, 8+random.IntN(base.BitLen()-9)).Masked()}
		s := firstSlot + slot(random.IntN(int(lastSlot(subnets)-firstSlot)+1))
		address := s.in(subnets[0])
		if fromMAC, _ := slotOfMAC(s.mac(hostMACPrefix), hostMACPrefix); slotOf(address, subnets) != s || fromMAC != s {
			t.Fatalf("slot %d of %v is %s, which reads back as %d and %d", s, subnets, address, slotOf(address, subnets), fromMAC)
		}
		m, host := portMap{ipv6: base.Is6(), byAddress: random.IntN(2) == 0}, unspecified(base)
		if m.byAddress {
			host = base
		}
		want := forward{listener{17, netip.AddrPortFrom(host, uint16(random.Uint32()))}, netip.AddrPortFrom(address, 80), "pod1"}
		if got, ok := m.decode(m.encode(want)); !ok || got != want {
			t.Fatalf("%v reads back as %v", want, got)
		}
	}
}

func TestUnusableSubnetsAreRefused(t *testing.T) {
	for list, want := range map[string]string{
		"127.0.0.0/8":             "ordinary addresses",
		"::ffff:10.0.0.0/112":     "ordinary addresses",
		"10.0.0.1/24":             "write 10.0.0.0/24",
		"10.0.0.0/31":             "too small",
		"10.0.0.0/24 10.1.0.0/24": "second of its IP family",
	} {
		var subnets []netip.Prefix
		for text := range strings.FieldsSeq(list) {
			subnets = append(subnets, netip.MustParsePrefix(text))
		}
		if err := CheckSubnets(subnets); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gives %v, want %q", list, err, want)
		}
	}
}
