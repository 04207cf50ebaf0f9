// Package bridge is the built-in network: a Linux bridge, a veth pair for each pod, and one
// nftables table for masquerade and host ports.
//
// It stores nothing, because the kernel already does. A pod's veth is named after the pod and has
// the pod's place in the subnet in its hardware address, and a host port carries the veth's name
// as its comment. A new process reads all that back, so its view cannot disagree with the host.
//
// Attaching costs the same for the thousandth pod as for the first: the rules are fixed, a host
// port is an element of a hash map, and nothing is broadcast on the bridge.
package bridge

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/failpoint"
)

// Options configure a [Bridge].
type Options struct {
	Name       string // of the bridge and of the nftables table
	Owner      string // tells this daemon from another that is given the same Name
	Interface  string // the name of a pod's end of its veth pair
	MTU        int    // 0 for that of the default route
	Masquerade bool
	// Subnets returns those for new pods. When they change, older pods keep their addresses.
	Subnets func() []netip.Prefix
}

// Endpoint is a pod as the bridge sees it. Its JSON form is stored.
type Endpoint struct {
	ID          string `json:"id"`
	NetNS       string `json:"netns"`
	Ports       []Port `json:"ports,omitempty"`
	IngressRate uint64 `json:"ingressRate,omitempty"` // bits a second; 0 for no limit
	EgressRate  uint64 `json:"egressRate,omitempty"`
}

// Port forwards a port of the host to one of a pod.
type Port struct {
	Protocol uint8 `json:"protocol"` // an IP protocol number
	// HostIP is zero for every address of the host, and unspecified for every one of its family.
	HostIP   netip.Addr `json:"hostIP,omitzero"`
	HostPort uint16     `json:"hostPort"`
	PodPort  uint16     `json:"podPort"`
}

// Bridge is one built-in network. Its methods may be called at the same time, except for the
// same pod, and except for Collect.
type Bridge struct {
	options Options

	// deleting is held while links are deleted, and with no other lock.
	deleting sync.Mutex

	// mu guards the fields below. It is not held while a link is made or deleted.
	mu       sync.Mutex
	tenants  *tenants // nil until they have been read from the kernel
	device   device   // zero until the bridge has been set up
	firewall firewall
}

// New returns a bridge that is set up when it is first used.
func New(options Options) *Bridge {
	return &Bridge{options: options, firewall: newFirewall(options.Name, options.Masquerade)}
}

// Close releases the Bridge's socket, and leaves the network as it is.
func (b *Bridge) Close() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.firewall.close()
}

// Ready sets up whatever of the bridge and its firewall table is missing.
func (b *Bridge) Ready() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.ensure()
}

// Attach connects a pod and returns its addresses. After a failure, Detach is owed.
func (b *Bridge) Attach(e *Endpoint) ([]netip.Addr, error) {
	bridge, pod, err := b.admit(e)
	if err != nil {
		return nil, err
	}
	if err := bridge.plug(pod, e, b.options.Interface); err != nil {
		return nil, fmt.Errorf("connect to bridge %s: %w", b.options.Name, err)
	}
	if err := failpoint.Pass("network.ports"); err != nil {
		return nil, err
	}
	if err := b.withFirewall(pod.forwards, b.firewall.add); err != nil {
		return nil, fmt.Errorf("open host ports: %w", err)
	}
	return pod.slot.addresses(bridge.subnets), nil
}

// Detach releases what the pod with this ID holds, if anything.
func (b *Bridge) Detach(id string) error {
	b.mu.Lock()
	if err := b.load(); err != nil {
		b.mu.Unlock()
		return err
	}
	pod := b.tenants.byLink[linkName(id)]
	b.mu.Unlock()
	if pod == nil {
		return nil
	}
	return b.release(pod)
}

// Collect releases what is held for any pod but the live ones. No Attach may run meanwhile.
func (b *Bridge) Collect(live []string) error {
	b.mu.Lock()
	if err := b.ensure(); err != nil {
		b.mu.Unlock()
		return err
	}
	strays := b.tenants.except(live)
	b.mu.Unlock()
	var failures []error
	for _, pod := range strays {
		failures = append(failures, b.release(pod))
	}
	return errors.Join(failures...)
}

// admit reserves a pod's addresses and host ports.
func (b *Bridge) admit(e *Endpoint) (device, *tenant, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if err := b.ensure(); err != nil {
		return device{}, nil, err
	}
	pod, err := b.tenants.admit(e, b.device.subnets)
	return b.device, pod, err
}

// release frees the pod's addresses last, when nothing leads to them any more.
func (b *Bridge) release(pod *tenant) error {
	if err := b.withFirewall(pod.forwards, b.firewall.remove); err != nil {
		return fmt.Errorf("close host ports: %w", err)
	}
	if err := failpoint.Pass("network.unplug"); err != nil {
		return err
	}
	if err := b.unplug(pod); err != nil {
		return fmt.Errorf("disconnect from bridge %s: %w", b.options.Name, err)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.tenants.remove(pod)
	return nil
}

func (b *Bridge) withFirewall(forwards []forward, change func([]forward) error) error {
	if len(forwards) == 0 {
		return nil
	}
	b.mu.Lock()
	err := change(forwards)
	b.mu.Unlock()
	if err == nil {
		forgetFlows(forwards)
	}
	return err
}

// ensure is cheap when all is well, so it runs for every pod and every status. That way a
// reload of the host's firewall, which drops every table, is repaired within seconds.
func (b *Bridge) ensure() error {
	if err := b.load(); err != nil {
		return errkind.Unavailable.Mark(err)
	}
	if subnets := b.options.Subnets(); !slices.Equal(subnets, b.device.subnets) || !b.device.isIntact() {
		bridge, err := setUp(b.options, subnets)
		if err != nil {
			return errkind.Unavailable.Errorf("set up bridge %s: %w", b.options.Name, err)
		}
		b.device = bridge
	}
	if err := b.firewall.ensure(b.tenants.forwards); err != nil {
		return errkind.Unavailable.Errorf("set up nftables table %s: %w", b.options.Name, err)
	}
	return nil
}

// load learns from the kernel what earlier processes attached.
func (b *Bridge) load() error {
	if b.tenants != nil {
		return nil
	}
	found := newTenants()
	subnets, err := survey(b.options.Name, found)
	if err != nil {
		return fmt.Errorf("list the links of bridge %s: %w", b.options.Name, err)
	}
	forwards, err := b.firewall.list()
	if err != nil {
		return fmt.Errorf("list the host ports in nftables table %s: %w", b.options.Name, err)
	}
	for _, f := range forwards {
		found.adoptForward(f, subnets)
	}
	b.tenants = found
	return nil
}

// dump repeats a netlink listing that a concurrent change has interrupted.
func dump[T any](list func() ([]T, error)) (items []T, err error) {
	for range 20 {
		if items, err = list(); !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	return items, err
}

func isGone(err error) bool {
	return errors.As(err, new(netlink.LinkNotFoundError)) || errors.Is(err, unix.ENODEV) || errors.Is(err, unix.ENOENT)
}
