// Package cni runs CNI plugins through libcni.
//
// The configuration folder is read afresh for every new pod and every status, so no change to it
// can be missed. A [Call] holds all that its ADD is given, so its DEL is given the same.
package cni

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/containernetworking/cni/libcni"
	"github.com/containernetworking/cni/pkg/invoke"
	"github.com/containernetworking/cni/pkg/types"
	types100 "github.com/containernetworking/cni/pkg/types/100"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// The capabilities that this package knows the meaning of.
const (
	PortMappings = "portMappings"
	Bandwidth    = "bandwidth"
)

// Plugins is a node's CNI installation.
type Plugins struct {
	confDir string
	lib     *libcni.CNIConfig
	health  health
}

// New returns the installation in the given folders. The results of ADD are kept under
// cacheDir. One run of a plugin may take as long as timeout, or for ever if that is 0.
func New(confDir string, binDirs []string, cacheDir string, timeout time.Duration) *Plugins {
	return &Plugins{confDir: confDir, lib: libcni.NewCNIConfigWithCacheDir(binDirs, cacheDir, &runner{timeout: timeout})}
}

// Call is the input of one pod's ADD and DEL. Its JSON form is stored.
type Call struct {
	ID           string                     `json:"id"`
	NetNS        string                     `json:"netns"`
	Interface    string                     `json:"interface"`
	Args         [][2]string                `json:"args,omitempty"`
	Config       json.RawMessage            `json:"config"`
	Capabilities map[string]json.RawMessage `json:"capabilities,omitempty"`
}

// Prepare completes call with the current configuration, and with those of the offered
// capabilities that its plugins ask for.
func (p *Plugins) Prepare(call *Call, offered map[string]any) error {
	config, err := p.installed()
	if err != nil {
		return err
	}
	call.Capabilities = map[string]json.RawMessage{}
	var needed []*libcni.PluginConfig
	for i, plugin := range config.list.Plugins {
		for name, value := range offered {
			if !plugin.Network.Capabilities[name] {
				continue
			}
			if call.Capabilities[name], err = json.Marshal(value); err != nil {
				return err
			}
		}
		if i == 0 || !idle(plugin, call.Capabilities) {
			needed = append(needed, plugin)
		}
	}
	call.Config = encodeList(config.list, needed)
	return nil
}

// installed returns the current configuration if its plugins are there. ADD must not begin
// without them, as it would leave a DEL that cannot be paid either.
func (p *Plugins) installed() (*Config, error) {
	config, err := Load(p.confDir)
	if err != nil {
		return nil, err
	}
	for _, plugin := range config.list.Plugins {
		programs := []string{plugin.Network.Type}
		// Other plugins give "ipam" meanings of their own.
		delegates := slices.Contains([]string{"bridge", "ptp", "macvlan", "ipvlan", "vlan"}, plugin.Network.Type)
		if delegates && plugin.Network.IPAM.Type != "" {
			programs = append(programs, plugin.Network.IPAM.Type)
		}
		for _, program := range programs {
			if _, err := invoke.FindInPath(program, p.lib.Path); err != nil {
				return nil, errkind.Unavailable.Errorf("CNI plugin %q, which %s names, is not in %s",
					program, config.Path, strings.Join(p.lib.Path, " or "))
			}
		}
	}
	return config, nil
}

// Add runs ADD and returns the addresses of the pod's interface.
func (p *Plugins) Add(ctx context.Context, call *Call) ([]netip.Addr, error) {
	list, err := libcni.NetworkConfFromBytes(call.Config)
	if err != nil {
		return nil, err
	}
	answer, err := p.lib.AddNetworkList(ctx, list, call.runtimeConf())
	if err != nil {
		return nil, plain(err)
	}
	result, err := types100.GetResult(answer)
	if err != nil {
		return nil, fmt.Errorf("result of CNI network %s: %w", list.Name, err)
	}
	addresses := addressesOf(result, call.Interface)
	if len(addresses) == 0 {
		return nil, fmt.Errorf("CNI network %s gave %s no address", list.Name, call.Interface)
	}
	return addresses, nil
}

// addressesOf counts an address that names no interface as the pod's, as older results have them.
func addressesOf(result *types100.Result, name string) []netip.Addr {
	var addresses []netip.Addr
	for _, ip := range result.IPs {
		if ip == nil {
			continue
		}
		if i := ip.Interface; i != nil && *i >= 0 && *i < len(result.Interfaces) {
			if link := result.Interfaces[*i]; link != nil && link.Name != name {
				continue
			}
		}
		if address, ok := netip.AddrFromSlice(ip.Address.IP); ok {
			addresses = append(addresses, address.Unmap())
		}
	}
	return addresses
}

// Del runs DEL with the arguments and the configuration of ADD.
func (p *Plugins) Del(ctx context.Context, call *Call) error {
	list, err := libcni.NetworkConfFromBytes(call.Config)
	if err != nil {
		return err
	}
	conf := call.runtimeConf()
	if !isNamespace(conf.NetNS) {
		conf.NetNS = "" // CNI's way to say that it is gone
	}
	if result, _ := p.lib.GetNetworkListCachedResult(list, conf); result != nil {
		return plain(p.lib.DelNetworkList(ctx, list, conf))
	}
	// ADD never finished. If its configuration was to blame, DEL fails for the same reason, and
	// would for ever; so the network's present configuration is tried too, which may be corrected.
	err = p.delEach(ctx, list, conf)
	if err != nil && ctx.Err() == nil {
		now, loadErr := Load(p.confDir)
		if loadErr == nil && now.list.Name == list.Name && p.delEach(ctx, now.list, conf) == nil {
			return nil
		}
	}
	return err
}

// delEach goes on past a failure, so that a plugin that never got its ADD cannot keep an earlier
// one from releasing its address. It returns the failure of the earliest plugin.
func (p *Plugins) delEach(ctx context.Context, list *libcni.NetworkConfigList, conf *libcni.RuntimeConf) (err error) {
	for _, plugin := range slices.Backward(list.Plugins) {
		one := *list
		one.Plugins = []*libcni.PluginConfig{plugin}
		if failure := p.lib.DelNetworkList(ctx, &one, conf); failure != nil {
			err = plain(failure)
		}
	}
	return err
}

// Collect runs DEL for each finished ADD whose ID is not among live, and then has the plugins of
// the current network collect their own garbage. No ADD or DEL may run meanwhile.
func (p *Plugins) Collect(ctx context.Context, iface string, live []string) error {
	config, err := p.installed()
	if err != nil || config.list.DisableGC {
		return err
	}
	cached, err := p.lib.GetCachedAttachments("")
	if err != nil {
		return err
	}
	valid := libcni.GCArgs{ValidAttachments: []types.GCAttachment{}}
	isLive := map[string]bool{}
	for _, id := range live {
		isLive[id] = true
		valid.ValidAttachments = append(valid.ValidAttachments, types.GCAttachment{ContainerID: id, IfName: iface})
	}
	// libcni would do this too, but with today's configuration and for today's network only.
	var failures []error
	for _, a := range cached {
		if !isLive[a.ContainerID] {
			failures = append(failures, p.delCached(ctx, a))
		}
	}
	return errors.Join(append(failures, p.lib.GCNetworkList(ctx, config.list, &valid))...)
}

func (p *Plugins) delCached(ctx context.Context, a *libcni.NetworkAttachment) (err error) {
	call := Call{
		ID: a.ContainerID, NetNS: a.NetNS, Interface: a.IfName, Args: a.CniArgs, Config: a.Config,
		Capabilities: map[string]json.RawMessage{},
	}
	for name, value := range a.CapabilityArgs {
		if call.Capabilities[name], err = json.Marshal(value); err != nil {
			return err
		}
	}
	return p.Del(ctx, &call)
}

func (c *Call) runtimeConf() *libcni.RuntimeConf {
	conf := &libcni.RuntimeConf{ContainerID: c.ID, NetNS: c.NetNS, IfName: c.Interface, Args: c.Args, CapabilityArgs: map[string]any{}}
	for name, value := range c.Capabilities {
		conf.CapabilityArgs[name] = value
	}
	return conf
}

func isNamespace(path string) bool {
	var fs unix.Statfs_t
	return unix.Statfs(path, &fs) == nil && fs.Type == unix.NSFS_MAGIC
}
