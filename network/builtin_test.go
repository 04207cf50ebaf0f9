package network

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// builtinOptions also has the bridge and its table removed when the test ends.
func builtinOptions(t testing.TB, subnets ...string) Options {
	options := Options{Mode: Builtin, Dir: t.TempDir(), Bridge: "test0", Masquerade: true}
	for _, subnet := range subnets {
		options.Subnets = append(options.Subnets, netip.MustParsePrefix(subnet))
	}
	t.Cleanup(func() {
		must(t, collect(open(t, Options{Mode: Builtin, Dir: options.Dir, Bridge: "test0"})))
		shell(t, host, "ip link del test0; nft flush ruleset")
	})
	return options
}

type testPod struct {
	netns      string
	addresses  []netip.Addr
	attachment *Attachment
}

// attach connects a pod that serves its name on port 80.
func attach(t testing.TB, n *Network, name string, ports ...Port) testPod {
	t.Helper()
	pod := testPod{netns: newNamespace(t)}
	shell(t, pod.netns, "ip link set lo up")
	pod.attachment = prepare(t, n, Pod{ID: name, NetNS: pod.netns, Ports: ports})
	var err error
	pod.addresses, err = n.Attach(t.Context(), pod.attachment)
	must(t, err)
	serve(t, pod.netns, name, ":80")
	return pod
}

func tcp(hostPort uint16) Port { return Port{Protocol: TCP, HostPort: hostPort, ContainerPort: 80} }

// neighbourHost is another machine, at 192.0.2.2 and 2001:db8::2, with no route to pods.
func neighbourHost(t *testing.T) string {
	ns := newNamespace(t)
	shell(t, host, "ip link add uplink type veth peer name eth0 netns "+ns+
		"; ip addr add 192.0.2.1/24 dev uplink; ip addr add 2001:db8::1/64 dev uplink nodad; ip link set uplink up")
	t.Cleanup(func() { shell(t, host, "ip link del uplink") })
	shell(t, ns, "ip addr add 192.0.2.2/24 dev eth0; ip addr add 2001:db8::2/64 dev eth0 nodad; ip link set eth0 up; ip link set lo up")
	serve(t, ns, "neighbour", ":80")
	return ns
}

func wantNoTrace(t *testing.T) {
	t.Helper()
	if left := shell(t, host, "ip -o link; ip neigh show nud permanent; nft list ruleset"); strings.Contains(left, "pod") || strings.Contains(left, "PERMANENT") {
		t.Errorf("a pod has left something behind:\n%s", left)
	}
}

func TestPodsReachEachOtherTheHostAndTheWorld(t *testing.T) {
	neighbourHost(t)
	n := open(t, builtinOptions(t, "10.87.0.0/24", "fd87::/64"))
	a, b := attach(t, n, "a"), attach(t, n, "b")
	if got := fmt.Sprint(a.addresses, b.addresses); got != "[10.87.0.2 fd87::2] [10.87.0.3 fd87::3]" {
		t.Fatalf("the pods have %s", got)
	}
	wantAnswer(t, host, "10.87.0.2:80", "a saw 10.87.0.1")
	wantAnswer(t, host, "[fd87::2]:80", "a saw fd87::1")
	wantAnswer(t, a.netns, "10.87.0.3:80", "b saw 10.87.0.2")
	wantAnswer(t, a.netns, "[fd87::3]:80", "b saw fd87::2")
	wantAnswer(t, a.netns, "192.0.2.2:80", "neighbour saw 192.0.2.1")
	wantAnswer(t, a.netns, "[2001:db8::2]:80", "neighbour saw 2001:db8::1")
	for _, pod := range []testPod{a, b, a} {
		must(t, n.Detach(t.Context(), pod.attachment))
	}
	wantNoTrace(t)
}

func TestWithoutMasqueradeAPodKeepsItsAddress(t *testing.T) {
	shell(t, neighbourHost(t), "ip route add default via 192.0.2.1")
	options := builtinOptions(t)
	options.Masquerade = false
	wantAnswer(t, attach(t, open(t, options), "a").netns, "192.0.2.2:80", "neighbour saw 10.87.0.2")
}

func TestAHostPortAnswersFromEverywhere(t *testing.T) {
	neighbour := neighbourHost(t)
	n := open(t, builtinOptions(t, "10.87.0.0/24", "fd87::/64"))
	web, other := attach(t, n, "web", tcp(8080)), attach(t, n, "other")
	// With br_netfilter, traffic between two pods takes another way through the kernel.
	for _, bridged := range []string{"0", "1"} {
		shell(t, host, "for f in /proc/sys/net/bridge/bridge-nf-call-ip*tables; do [ ! -e $f ] || echo "+bridged+" >$f; done")
		wantAnswer(t, neighbour, "192.0.2.1:8080", "web saw 192.0.2.2")
		wantAnswer(t, neighbour, "[2001:db8::1]:8080", "web saw 2001:db8::2")
		wantAnswer(t, host, "192.0.2.1:8080", "web saw 192.0.2.1")
		wantAnswer(t, host, "127.0.0.1:8080", "web saw 10.87.0.1")
		wantRefusal(t, host, "[::1]:8080")
		for _, pod := range []testPod{web, other} {
			wantAnswer(t, pod.netns, "192.0.2.1:8080", "web saw 10.87.0.1")
			wantAnswer(t, pod.netns, "[2001:db8::1]:8080", "web saw fd87::1")
		}
		wantRefusal(t, other.netns, "192.0.2.2:8080")
	}
	must(t, n.Detach(t.Context(), web.attachment))
	wantRefusal(t, neighbour, "192.0.2.1:8080")
}

func TestAHostPortOnOneAddressAnswersOnlyThere(t *testing.T) {
	neighbour := neighbourHost(t)
	n := open(t, builtinOptions(t))
	local := Port{TCP, netip.MustParseAddr("127.0.0.1"), 8080, 80}
	attach(t, n, "local", local)
	wantAnswer(t, host, "127.0.0.1:8080", "local saw 10.87.0.1")
	wantRefusal(t, neighbour, "192.0.2.1:8080")
	attach(t, n, "public", tcp(8080))
	wantAnswer(t, neighbour, "192.0.2.1:8080", "public saw 192.0.2.2")
	wantAnswer(t, host, "127.0.0.1:8080", "local saw 10.87.0.1")

	for port, kind := range map[Port]error{
		local:                             errkind.Conflict,
		{TCP, netip.IPv6Loopback(), 1, 1}: errkind.Unsupported,
		{TCP, netip.MustParseAddr("2001:db8::1"), 1, 1}: errkind.Unsupported,
	} {
		late := prepare(t, n, Pod{ID: "late", NetNS: newNamespace(t), Ports: []Port{port}})
		_, err := n.Attach(t.Context(), late)
		wantError(t, err, kind, "host port")
		must(t, n.Detach(t.Context(), late))
	}
	wantAnswer(t, host, "127.0.0.1:8080", "local saw 10.87.0.1")
}

func TestAPodCannotReachTheHostsLoopback(t *testing.T) {
	pod := attach(t, open(t, builtinOptions(t)), "pod")
	serve(t, host, "secret", "127.0.0.1:9000")
	shell(t, pod.netns, "echo 1 >/proc/sys/net/ipv4/conf/eth0/route_localnet; ip addr flush lo; ip route add 127.0.0.1 via 10.87.0.1")
	if _, err := dial(pod.netns, "tcp", "127.0.0.1:9000", 300*time.Millisecond); err == nil {
		t.Error("the pod reached a server on the host's 127.0.0.1")
	}
	shell(t, host, "nft flush chain inet test0 guard")
	wantAnswer(t, pod.netns, "127.0.0.1:9000", "secret saw 10.87.0.2") // so it was the guard
}

func TestARunningUDPFlowFollowsItsHostPort(t *testing.T) {
	neighbour := neighbourHost(t)
	n := open(t, builtinOptions(t))
	client, err := dial(neighbour, "udp", "192.0.2.1:5353", patience)
	must(t, err)
	defer client.Close()
	for _, name := range []string{"first", "second"} {
		_, _ = client.Write([]byte("?")) // makes a flow that leads nowhere
		pod := attach(t, n, name, Port{Protocol: UDP, HostPort: 5353, ContainerPort: 80})
		eventually(t, name+" answers", func() bool {
			answer := make([]byte, 64)
			_, _ = client.Write([]byte("?"))
			_ = client.SetReadDeadline(time.Now().Add(100 * time.Millisecond))
			size, _ := client.Read(answer)
			return string(answer[:size]) == name+" saw 192.0.2.2"
		})
		must(t, n.Detach(t.Context(), pod.attachment))
	}
}

func TestAddressesAndPortsStayTakenAcrossARestart(t *testing.T) {
	options := builtinOptions(t, "10.87.0.0/29")
	before := open(t, options)
	web, lost := attach(t, before, "web", tcp(8080)), attach(t, before, "lost", tcp(8081))
	shell(t, lost.netns, "ip link del eth0")

	after := open(t, options)
	_, err := after.Attach(t.Context(), prepare(t, after, Pod{ID: "rival", NetNS: newNamespace(t), Ports: []Port{tcp(8080)}}))
	wantError(t, err, errkind.Conflict, "0.0.0.0:8080/tcp", "10.87.0.2")
	for _, want := range []string{"10.87.0.4", "10.87.0.5", "10.87.0.6"} {
		if got := attach(t, after, want).addresses[0].String(); got != want {
			t.Errorf("a new pod has %s, want %s", got, want)
		}
	}
	_, err = after.Attach(t.Context(), prepare(t, after, Pod{ID: "extra", NetNS: newNamespace(t)}))
	wantError(t, err, errkind.Exhausted, "10.87.0.0/29")
	wantAnswer(t, host, "127.0.0.1:8080", "web saw 10.87.0.1")

	must(t, after.Detach(t.Context(), lost.attachment))
	if heir := attach(t, after, "heir", tcp(8081)); heir.addresses[0] != lost.addresses[0] {
		t.Errorf("the only free address is %s, and the pod has %s", lost.addresses[0], heir.addresses[0])
	}
	must(t, after.Detach(t.Context(), lost.attachment))
	wantAnswer(t, host, "127.0.0.1:8081", "heir saw 10.87.0.1")

	options.Mode = CNI
	must(t, open(t, options).Detach(t.Context(), web.attachment))
	wantRefusal(t, host, "127.0.0.1:8080")
}

func TestCollectReleasesOnlyPodsThatAreGone(t *testing.T) {
	options := builtinOptions(t)
	before := open(t, options)
	attach(t, before, "live", tcp(8080))
	attach(t, before, "gone", tcp(8081))
	after := open(t, options)
	must(t, collect(after, "live"))
	wantAnswer(t, host, "127.0.0.1:8080", "live saw 10.87.0.1")
	wantRefusal(t, host, "127.0.0.1:8081")
	must(t, collect(after))
	wantNoTrace(t)
}

func TestAFlushedFirewallIsRepaired(t *testing.T) {
	n := open(t, builtinOptions(t))
	var ports []Port
	for port := range uint16(3000) {
		ports = append(ports, tcp(10000+port))
	}
	pod := attach(t, n, "web", ports...)
	shell(t, host, "nft flush ruleset")
	must(t, n.Status(t.Context()))
	wantAnswer(t, host, "127.0.0.1:12999", "web saw 10.87.0.1")
	must(t, n.Detach(t.Context(), pod.attachment))
	wantNoTrace(t)
}

func TestTheRulesCanBeSavedAndRestoredWithNft(t *testing.T) {
	n := open(t, builtinOptions(t, "10.87.0.0/24", "fd87::/64"))
	attach(t, n, "web", tcp(8080), Port{TCP, netip.MustParseAddr("fd87::1"), 8081, 80})
	shell(t, host, `rules=$(nft list ruleset); nft flush ruleset; echo "$rules" | nft -f -`)
	wantAnswer(t, host, "127.0.0.1:8080", "web saw 10.87.0.1")
	wantAnswer(t, host, "[fd87::1]:8081", "web saw fd87::1")
}

func TestAFailedAttachLeavesNothingOnceDetached(t *testing.T) {
	n := open(t, builtinOptions(t))
	taken := newNamespace(t)
	shell(t, taken, "ip link add eth0 type veth peer name eth1")
	routed := newNamespace(t)
	shell(t, routed, "ip link set lo up; ip route add default dev lo")
	for netns, cause := range map[string]error{"/no/such/namespace": unix.ENOENT, taken: unix.EEXIST, routed: unix.EEXIST} {
		a := prepare(t, n, Pod{ID: "pod", NetNS: netns, Ports: []Port{tcp(8080)}})
		_, err := n.Attach(t.Context(), a)
		wantError(t, err, cause, "bridge test0")
		must(t, n.Detach(t.Context(), a))
		wantNoTrace(t)
	}
}

func TestThePodCIDRBecomesTheSubnetOfNewPods(t *testing.T) {
	options := builtinOptions(t)
	options.PreferIPv6 = true
	n := open(t, options)
	old := attach(t, n, "old")
	wantError(t, n.SetPodCIDRs("10.244.1.0/31"), errkind.Invalid, "too small")
	must(t, n.SetPodCIDRs("10.244.1.0/24, fd44::/64"))
	n = open(t, options)
	young := attach(t, n, "young")
	if got := fmt.Sprint(young.addresses); got != "[fd44::3 10.244.1.3]" {
		t.Errorf("the new pod has %s", got)
	}
	wantAnswer(t, young.netns, "10.87.0.2:80", "old saw 10.244.1.3")
	must(t, n.Detach(t.Context(), old.attachment))
	must(t, n.Detach(t.Context(), young.attachment))
	wantNoTrace(t)
}

func TestTheBridgeTakesNothingThatIsTheHosts(t *testing.T) {
	neighbourHost(t)
	wantError(t, open(t, builtinOptions(t, "192.0.0.0/16")).Status(t.Context()), errkind.Unavailable, "overlaps 192.0.2.0/24 on uplink")
	wantError(t, open(t, Options{Mode: Builtin, Bridge: "uplink"}).Status(t.Context()), errkind.Unavailable, "belongs to something else")
}

func TestASecondDaemonLeavesTheFirstsPodsAlone(t *testing.T) {
	options := builtinOptions(t)
	first := open(t, options)
	pod := attach(t, first, "web", tcp(8080))
	options.Dir = t.TempDir()
	second := open(t, options)
	wantError(t, collect(second), errkind.Unavailable, "pods of another daemon")
	wantAnswer(t, host, "127.0.0.1:8080", "web saw 10.87.0.1")

	must(t, first.Detach(t.Context(), pod.attachment))
	must(t, collect(second))
	pod = attach(t, second, "next")
	wantError(t, collect(first), errkind.Unavailable, options.Dir)
	must(t, second.Detach(t.Context(), pod.attachment))
}

func TestBandwidthAndMTUReachBothEnds(t *testing.T) {
	neighbourHost(t)
	shell(t, host, "ip link set uplink mtu 1400; ip route add default via 192.0.2.2")
	n, netns := open(t, builtinOptions(t)), newNamespace(t)
	annotations := map[string]string{ingressAnnotation: "8M", egressAnnotation: "40G"}
	_, err := n.Attach(t.Context(), prepare(t, n, Pod{ID: "pod", NetNS: netns, Annotations: annotations}))
	must(t, err)
	for ns, want := range map[string]string{host: "rate 8Mbit", netns: "rate 40Gbit"} {
		if got := shell(t, ns, "tc qdisc"); !strings.Contains(got, want) {
			t.Errorf("want %s in:\n%s", want, got)
		}
	}
	must(t, inside(netns, func() error {
		link, err := net.InterfaceByName(Interface)
		if err == nil && link.MTU != 1400 {
			return fmt.Errorf("the pod's MTU is %d, and that of the way out 1400", link.MTU)
		}
		return err
	}))
	serve(t, netns, "pod", "10.87.0.2:80")
	wantAnswer(t, host, "10.87.0.2:80", "pod saw 10.87.0.1")
}

func TestPodsThatStartTogetherGetDifferentAddresses(t *testing.T) {
	n := open(t, builtinOptions(t))
	addresses := make([]netip.Addr, 24)
	attachments := make([]*Attachment, len(addresses))
	for i := range attachments {
		attachments[i] = prepare(t, n, Pod{ID: fmt.Sprint(i), NetNS: newNamespace(t), Ports: []Port{tcp(8000 + uint16(i))}})
	}
	together := func(f func(i int) error) {
		var all sync.WaitGroup
		for i := range attachments {
			all.Go(func() {
				if err := f(i); err != nil {
					t.Error(err)
				}
			})
		}
		all.Wait()
	}
	together(func(i int) error {
		got, err := n.Attach(t.Context(), attachments[i])
		copy(addresses[i:i+1], got)
		return err
	})
	slices.SortFunc(addresses, netip.Addr.Compare)
	if distinct := slices.Compact(slices.Clone(addresses)); len(distinct) != len(addresses) {
		t.Errorf("addresses are shared: %v", addresses)
	}
	together(func(i int) error { return n.Detach(t.Context(), attachments[i]) })
	wantNoTrace(t)
}

// BenchmarkBuiltinAttach fills a bridge with 1,000 pods, each with a host port, and reports the
// median time to attach one of the first hundred and one of the last. Run it with -benchtime=1x.
func BenchmarkBuiltinAttach(b *testing.B) {
	n := open(b, builtinOptions(b))
	for b.Loop() {
		times := make([]time.Duration, 1000)
		var attachments []*Attachment
		for i := range times {
			a := prepare(b, n, Pod{ID: fmt.Sprint(i), NetNS: newNamespace(b), Ports: []Port{tcp(8000 + uint16(i))}})
			start := time.Now()
			_, err := n.Attach(context.Background(), a)
			times[i], attachments = time.Since(start), append(attachments, a)
			must(b, err)
		}
		for unit, part := range map[string][]time.Duration{"ms/first": times[:100], "ms/last": times[900:]} {
			slices.Sort(part)
			b.ReportMetric(part[len(part)/2].Seconds()*1000, unit)
		}
		var all sync.WaitGroup
		for part := range slices.Chunk(attachments, 50) {
			all.Go(func() {
				for _, a := range part {
					if err := n.Detach(context.Background(), a); err != nil {
						b.Error(err)
					}
				}
			})
		}
		all.Wait()
	}
}
