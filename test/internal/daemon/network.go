package daemon

import (
	"errors"
	"os"
	"path/filepath"

	"github.com/google/nftables"
	"github.com/vishvananda/netlink"

	"github.com/cri-oci/cri-oci/internal/testnode"
)

// A Network says how a daemon's pods get their addresses.
type Network int

const (
	Builtin Network = iota // cri-oci's own
	Bridge                 // CNI, configured with BridgeConfig
	NoCNI                  // CNI, with an empty CNIConfDir for the test to fill
)

// BridgeConfig is a CNI network of the bridge, host-local and portmap plugins.
const BridgeConfig = `{
  "cniVersion": "1.0.0",
  "name": "test",
  "plugins": [
    {
      "type": "bridge", "bridge": "cni0", "isGateway": true,
      "ipam": {"type": "host-local", "ranges": [[{"subnet": "10.89.0.0/16"}]], "routes": [{"dst": "0.0.0.0/0"}]}
    },
    {"type": "portmap", "capabilities": {"portMappings": true}}
  ]
}`

func (d *Daemon) configure(n Network) error {
	if n != Bridge {
		return nil
	}
	return os.WriteFile(filepath.Join(d.CNIConfDir, "10-test.conflist"), []byte(BridgeConfig), 0o644)
}

// ResetNetwork removes from the node what networks keep between pods: bridges,
// firewall tables and the plugins' files.
func ResetNetwork() error {
	if !testnode.Inside() {
		return errors.New("only a test node's network may be reset")
	}
	links, err := netlink.LinkList()
	for _, link := range links {
		if link.Type() == "bridge" {
			err = errors.Join(err, netlink.LinkDel(link))
		}
	}
	var firewall nftables.Conn
	firewall.FlushRuleset()
	return errors.Join(err, firewall.Flush(), os.RemoveAll("/var/lib/cni"))
}
