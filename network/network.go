// Package network gives a pod's network namespace an interface, addresses and host ports,
// through CNI plugins or through a built-in bridge.
//
// Connecting a pod takes two steps. [Network.Prepare] changes nothing and returns an
// [Attachment], which the caller stores. [Network.Attach] then acts on it. From that
// Attachment alone [Network.Detach] undoes any part of Attach, any number of times: after a
// crash or a reboot, under another CNI configuration, and in another [Mode].
//
// A plugin that hangs delays only the pod that it was called for.
package network

import (
	"context"
	"encoding/json"
	"fmt"
	"net/netip"
	"path/filepath"
	"time"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/network/internal/bridge"
	"github.com/cri-oci/cri-oci/network/internal/cni"
)

// Interface is the name of the interface that a pod gets.
const Interface = "eth0"

// Mode says what connects new pods.
type Mode string

// The modes.
const (
	CNI     Mode = "cni"     // the plugins named by the first file in the configuration folder
	Builtin Mode = "builtin" // a bridge, with no plugin
)

// Options configure a [Network].
type Options struct {
	Mode Mode
	// Dir is a folder on disk for what must outlive a reboot. It is made when first needed.
	Dir string
	// PreferIPv6 puts an IPv6 address first among those of a dual-stack pod.
	PreferIPv6 bool

	ConfDir       string        // where CNI configuration files are
	BinDirs       []string      // where CNI plugins are, in the order of search
	PluginTimeout time.Duration // how long one run of a plugin may take; 0 for no limit

	Bridge string // the name of the built-in network's bridge
	// Subnets are the built-in network's, at most one for each IP family. With none, it uses
	// the node's pod CIDRs, and [DefaultSubnet] until it learns them.
	Subnets    []netip.Prefix
	MTU        int  // of the built-in network; 0 for that of the host's default route
	Masquerade bool // whether traffic that leaves the built-in network gets the host's address
}

// DefaultSubnet is the built-in network's subnet when it is given no other.
const DefaultSubnet = "10.87.0.0/16"

// Network connects the pods of one node. Its methods may be called at the same time, except
// for the same pod.
type Network struct {
	options  Options
	podCIDRs podCIDRs
	plugins  *cni.Plugins
	bridge   *bridge.Bridge
	gate     gate
}

// Open checks the options and returns the node's network. It changes nothing on the host.
func Open(options Options) (*Network, error) {
	if options.Mode != CNI && options.Mode != Builtin {
		return nil, errkind.Invalid.Errorf("network mode %q is neither %q nor %q", options.Mode, CNI, Builtin)
	}
	if err := CheckSubnets(options.Subnets); err != nil {
		return nil, err
	}
	n := &Network{
		options:  options,
		podCIDRs: podCIDRs{path: filepath.Join(options.Dir, "pod-cidrs.json")},
		plugins:  cni.New(options.ConfDir, options.BinDirs, options.Dir, options.PluginTimeout),
	}
	n.bridge = bridge.New(bridge.Options{
		Name:       options.Bridge,
		Owner:      options.Dir,
		Interface:  Interface,
		MTU:        options.MTU,
		Masquerade: options.Masquerade,
		Subnets:    n.subnets,
	})
	if err := n.podCIDRs.load(); err != nil {
		return nil, err
	}
	return n, nil
}

// Close releases the Network's sockets. Pods stay connected.
func (n *Network) Close() error { return n.bridge.Close() }

// Status returns nil if new pods can be connected, and otherwise the reason. It waits for a
// plugin for a second at most.
func (n *Network) Status(ctx context.Context) error {
	if n.options.Mode == Builtin {
		return n.bridge.Ready()
	}
	return n.plugins.Status(ctx)
}

// Prepare checks the pod and decides how it will be connected. It has no side effect.
func (n *Network) Prepare(pod Pod) (*Attachment, error) {
	ports, err := hostPorts(pod.Ports)
	if err != nil {
		return nil, err
	}
	limits, err := bandwidthOf(pod.Annotations)
	if err != nil {
		return nil, err
	}
	stored := record{Version: attachmentVersion}
	if n.options.Mode == Builtin {
		stored.Builtin = endpoint(pod, ports, limits)
	} else if stored.CNI, err = n.call(pod, ports, limits); err != nil {
		return nil, err
	}
	return &Attachment{stored}, nil
}

// Attach connects the pod and returns its addresses, the primary one first. The caller owes a
// [Network.Detach] even if Attach fails.
func (n *Network) Attach(ctx context.Context, a *Attachment) (addresses []netip.Addr, err error) {
	defer n.gate.enter()()
	if a.record.Builtin != nil {
		addresses, err = n.bridge.Attach(a.record.Builtin)
	} else {
		addresses, err = n.plugins.Add(ctx, a.record.CNI)
	}
	return primaryFirst(addresses, n.options.PreferIPv6), err
}

// Detach releases whatever Attach acquired. It works when the pod's namespace is gone, but
// some plugins clean up fully only while it exists. After an error it is still owed.
func (n *Network) Detach(ctx context.Context, a *Attachment) error {
	defer n.gate.enter()()
	if a.record.Builtin != nil {
		return n.bridge.Detach(a.record.Builtin.ID)
	}
	return n.plugins.Del(ctx, a.record.CNI)
}

// Description is what an operator wants to know of a node's network.
type Description struct {
	Mode     Mode           `json:"mode"`
	PodCIDRs []netip.Prefix `json:"podCIDRs,omitempty"`

	ConfDir  string          `json:"confDir,omitempty"`
	BinDirs  []string        `json:"binDirs,omitempty"`
	ConfFile string          `json:"confFile,omitempty"` // the file that new pods get
	Config   json.RawMessage `json:"config,omitempty"`   // what it holds

	Bridge  string         `json:"bridge,omitempty"`
	Subnets []netip.Prefix `json:"subnets,omitempty"`
}

// Describe returns the configuration that a new pod would get.
func (n *Network) Describe() Description {
	d := Description{Mode: n.options.Mode, PodCIDRs: n.podCIDRs.get()}
	if d.Mode == Builtin {
		d.Bridge, d.Subnets = n.options.Bridge, n.subnets()
		return d
	}
	d.ConfDir, d.BinDirs = n.options.ConfDir, n.options.BinDirs
	if config, err := cni.Load(n.options.ConfDir); err == nil {
		d.ConfFile, d.Config = config.Path, config.JSON()
	}
	return d
}

// SetPodCIDRs records the node's pod CIDRs, given as a list with commas. New pods get them as
// the CNI capability "ipRanges", or as the built-in network's subnets. An empty list changes
// nothing.
func (n *Network) SetPodCIDRs(list string) error {
	cidrs, err := parseCIDRs(list)
	if err != nil || len(cidrs) == 0 {
		return err
	}
	if n.options.Mode == Builtin && len(n.options.Subnets) == 0 {
		if err := CheckSubnets(cidrs); err != nil {
			return err
		}
	}
	if err := n.podCIDRs.set(cidrs); err != nil {
		return fmt.Errorf("record the pod CIDRs: %w", err)
	}
	return nil
}
