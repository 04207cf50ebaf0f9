package config

import (
	"cmp"
	"maps"
	"net"
	"net/netip"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/cri-oci/cri-oci/cri"
	"github.com/cri-oci/cri-oci/internal/cgroup"
	"github.com/cri-oci/cri-oci/internal/imageref"
	"github.com/cri-oci/cri-oci/internal/rlimit"
	"github.com/cri-oci/cri-oci/network"
)

const (
	socketScheme  = "unix://"
	maxSocketPath = 107 // what a sockaddr_un holds
	lowerCase     = "abcdefghijklmnopqrstuvwxyz0123456789"
)

// check returns the first problem that shows without looking at the host.
func (c *Config) check() error {
	return cmp.Or(
		c.checkPlaces(),
		oneOf("cgroup_driver", c.CgroupDriver, autoDriver, string(cgroup.Systemd), string(cgroup.Cgroupfs)),
		loopback("stream_address", c.StreamAddress),
		between("verbosity", c.Verbosity, 0, 10),
		c.Runtime.check(),
		c.Image.check(),
		c.Network.check(),
		socket("nri.socket", c.NRI.Socket),
		absolute("nri.plugin_dir", c.NRI.PluginDir),
		absolute("nri.config_dir", c.NRI.ConfigDir),
		optional(c.Metrics.Address, hostAndPort("metrics.address", c.Metrics.Address)),
		optional(c.Tracing.Endpoint, hostAndPort("tracing.endpoint", c.Tracing.address())),
		between("tracing.sample_rate", c.Tracing.SampleRate, 0, 1),
	)
}

func (c *Config) checkPlaces() error {
	if strings.Contains(c.SocketPath(), "://") {
		return problemf("listen", "is %q, and only a unix:// socket can be served: whoever connects is root", c.Listen)
	}
	if err := cmp.Or(socket("listen", c.SocketPath()), absolute("data_dir", c.DataDir), absolute("state_dir", c.StateDir)); err != nil {
		return err
	}
	if filepath.Clean(c.DataDir) == filepath.Clean(c.StateDir) {
		return problemf("state_dir", "is the same folder as data_dir, %s", c.DataDir)
	}
	return nil
}

func (r *Runtime) check() error {
	names := slices.Sorted(maps.Keys(r.Handlers))
	for _, name := range names {
		key, handler := "runtime.handlers."+name, r.Handlers[name]
		if strings.Trim(name, lowerCase+"-") != "" || name == "" || name != strings.Trim(name, "-") || len(name) > 63 {
			return problemf(key, "cannot be named by a RuntimeClass: use up to 63 lower-case letters, digits and inner hyphens")
		}
		for _, resource := range slices.Sorted(maps.Keys(handler.Ulimits)) {
			if known := ulimitNames(); !slices.Contains(known, resource) {
				return problemf(key+".ulimits."+resource, "is not a resource; there are %s", strings.Join(known, ", "))
			}
		}
		if err := cmp.Or(
			optional(handler.Profile, oneOf(key+".profile", handler.Profile, "default", "privileged", "untrusted")),
			optional(handler.BaseSpec, absolute(key+".base_spec", handler.BaseSpec)),
			patterns(key+".pod_annotations", handler.PodAnnotations),
			patterns(key+".container_annotations", handler.ContainerAnnotations),
		); err != nil {
			return err
		}
	}
	if !slices.Contains(names, cri.UntrustedHandler) {
		names = append(names, cri.UntrustedHandler)
	}
	return cmp.Or(
		oneOf("runtime.default_handler", r.DefaultHandler, names...),
		absolute("runtime.hook_dirs", r.HookDirs...),
		absolute("runtime.cdi_spec_dirs", r.CDISpecDirs...),
	)
}

// ulimitNames returns the resources as prlimit(1) spells them.
func ulimitNames() (names []string) {
	for _, name := range slices.Sorted(slices.Values(rlimit.Names)) {
		names = append(names, strings.ToLower(strings.TrimPrefix(name, "RLIMIT_")))
	}
	return names
}

func (i *Image) check() error {
	for _, pattern := range i.Pinned {
		if _, err := imageref.CompletePattern(pattern); err != nil {
			return problemf("image.pinned", "cannot be used: %v", err)
		}
	}
	return cmp.Or(
		absolute("image.hosts_dirs", i.HostsDirs...),
		optional(i.ImportDir, absolute("image.import_dir", i.ImportDir)),
		between("image.concurrency", i.Concurrency, 1, 256),
	)
}

func (n *Network) check() error {
	if len(n.CNI.BinDirs) == 0 {
		return problemf("network.cni.bin_dirs", "is empty")
	}
	if i := slices.IndexFunc(n.CNI.BinDirs, func(dir string) bool { return strings.Contains(dir, ":") }); i >= 0 {
		return problemf("network.cni.bin_dirs", "has %q, whose colon plugins would take for a separator", n.CNI.BinDirs[i])
	}
	if name := n.Builtin.Bridge; name == "" || len(name) > 15 || strings.Trim(strings.ToLower(name), lowerCase+"-_") != "" {
		return problemf("network.builtin.bridge", "is %q, not up to 15 letters, digits, - and _", name)
	}
	if err := network.CheckSubnets(n.Builtin.Subnets); err != nil {
		return problemf("network.builtin.subnets", "cannot be used: %v", err)
	}
	if n.Builtin.MTU != 0 {
		least := 576
		if slices.ContainsFunc(n.Builtin.Subnets, func(subnet netip.Prefix) bool { return subnet.Addr().Is6() }) {
			least = 1280
		}
		if err := between("network.builtin.mtu", n.Builtin.MTU, least, 65535); err != nil {
			return err
		}
	}
	return cmp.Or(
		oneOf("network.mode", string(n.Mode), string(network.CNI), string(network.Builtin)),
		absolute("network.cni.conf_dir", n.CNI.ConfDir),
		absolute("network.cni.bin_dirs", n.CNI.BinDirs...),
	)
}

// optional returns err unless value is empty.
func optional(value string, err error) error {
	if value == "" {
		return nil
	}
	return err
}

func oneOf(key, value string, choices ...string) error {
	if !slices.Contains(choices, value) {
		return problemf(key, "is %q, not one of %s", value, strings.Join(choices, ", "))
	}
	return nil
}

func between[T int | float64](key string, value, least, most T) error {
	if value >= least && value <= most {
		return nil
	}
	return problemf(key, "is %v, not from %v to %v", value, least, most)
}

func absolute(key string, paths ...string) error {
	for _, path := range paths {
		if !filepath.IsAbs(path) || strings.ContainsRune(path, 0) {
			return problemf(key, "has %q, which is not an absolute path", path)
		}
	}
	return nil
}

func patterns(key string, list []string) error {
	for _, pattern := range list {
		if _, err := path.Match(pattern, ""); err != nil {
			return problemf(key, "has %q, which is not a pattern such as 'example.com/*'", pattern)
		}
	}
	return nil
}

func socket(key, path string) error {
	if len(path) > maxSocketPath {
		return problemf(key, "has %d bytes, and the path of a socket may have %d", len(path), maxSocketPath)
	}
	return absolute(key, path)
}

func hostAndPort(key, address string) error {
	host, port, err := net.SplitHostPort(address)
	if _, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil || strings.ContainsAny(host, "/ ") {
		return problemf(key, "is %q, not a host and a port such as '127.0.0.1:9537'", address)
	}
	return nil
}

func loopback(key, address string) error {
	if parsed, err := netip.ParseAddrPort(address); err != nil || !parsed.Addr().IsLoopback() {
		return problemf(key, "is %q, not a loopback address and a port such as '127.0.0.1:0'", address)
	}
	return nil
}
