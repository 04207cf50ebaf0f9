package config

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/cri"
	"github.com/cri-oci/cri-oci/image"
	"github.com/cri-oci/cri-oci/internal/cgroup"
	"github.com/cri-oci/cri-oci/internal/telemetry"
	"github.com/cri-oci/cri-oci/internal/textfile"
	"github.com/cri-oci/cri-oci/network"
)

// SocketPath returns the path of the CRI socket.
func (c *Config) SocketPath() string { return strings.TrimPrefix(c.Listen, socketScheme) }

// Driver returns the cgroup driver, with "auto" settled for this host.
func (c *Config) Driver() cgroup.Driver {
	if c.CgroupDriver == autoDriver {
		return cgroup.DefaultDriver()
	}
	return cgroup.Driver(c.CgroupDriver)
}

// NetworkOptions returns the network's part of the configuration.
func (c *Config) NetworkOptions() network.Options {
	n := c.Network
	return network.Options{
		Mode:          n.Mode,
		Dir:           filepath.Join(c.DataDir, "network"),
		PreferIPv6:    n.PreferIPv6,
		ConfDir:       n.CNI.ConfDir,
		BinDirs:       n.CNI.BinDirs,
		PluginTimeout: n.CNI.PluginTimeout.Duration,
		Bridge:        n.Builtin.Bridge,
		Subnets:       n.Builtin.Subnets,
		MTU:           n.Builtin.MTU,
		Masquerade:    n.Builtin.Masquerade,
	}
}

// ImageOptions returns the image store's part of the configuration.
func (c *Config) ImageOptions() image.Options {
	i := c.Image
	return image.Options{
		HostsDirs:        i.HostsDirs,
		ImportDir:        cmp.Or(i.ImportDir, filepath.Join(c.DataDir, "import")),
		Pinned:           i.Pinned,
		Quota:            i.WritableLayerQuota.Bytes,
		Concurrency:      i.Concurrency,
		AllowForeignURLs: i.AllowForeignURLs,
		StallTimeout:     i.StallTimeout.Duration,
	}
}

// TraceOptions returns the part of the configuration that concerns traces.
func (c *Config) TraceOptions() telemetry.TraceOptions {
	t := c.Tracing
	return telemetry.TraceOptions{Collector: t.address(), TLS: strings.HasPrefix(t.Endpoint, "https://"), SampleRate: t.SampleRate}
}

func (t *Tracing) address() string {
	return strings.TrimPrefix(strings.TrimPrefix(t.Endpoint, "https://"), "http://")
}

// Settings returns the CRI server's part of the configuration, with the base specs that it names.
func (c *Config) Settings() (cri.Settings, error) {
	r := c.Runtime
	settings := cri.Settings{
		Handlers:          map[string]cri.Handler{},
		DefaultHandler:    r.DefaultHandler,
		CDISpecDirs:       r.CDISpecDirs,
		SELinux:           r.SELinux,
		DeviceOwnership:   r.DeviceOwnership,
		UnprivilegedPorts: r.UnprivilegedPorts,
		UnprivilegedICMP:  r.UnprivilegedICMP,
		CreateHostPaths:   r.CreateHostPaths,
	}
	for name, h := range r.Handlers {
		base, err := readSpec(h.BaseSpec)
		if err != nil {
			return cri.Settings{}, fmt.Errorf("base spec of runtime handler %s: %w", name, err)
		}
		settings.Handlers[name] = cri.Handler{
			Profile:                      cri.Profile(h.Profile),
			BaseSpec:                     base,
			Rlimits:                      rlimits(h.Ulimits),
			WritableCgroups:              h.WritableCgroups,
			PrivilegedWithoutHostDevices: h.PrivilegedWithoutHostDevices,
			PodAnnotations:               h.PodAnnotations,
			ContainerAnnotations:         h.ContainerAnnotations,
		}
	}
	return settings, nil
}

func rlimits(ulimits map[string]Ulimit) []specs.POSIXRlimit {
	var limits []specs.POSIXRlimit
	for _, name := range slices.Sorted(maps.Keys(ulimits)) {
		limits = append(limits, specs.POSIXRlimit{Type: "RLIMIT_" + strings.ToUpper(name), Soft: ulimits[name].Soft, Hard: ulimits[name].Hard})
	}
	return limits
}

// readSpec refuses an unknown property. A bundle may have those, but in an operator's own file
// one is a misspelt setting.
func readSpec(path string) (*specs.Spec, error) {
	if path == "" {
		return nil, nil
	}
	text, err := textfile.Read(path, maxFileSize)
	if err != nil {
		return nil, err
	}
	spec, decoder := new(specs.Spec), json.NewDecoder(bytes.NewReader(text))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(spec); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if len(bytes.TrimSpace(text[decoder.InputOffset():])) > 0 {
		return nil, fmt.Errorf("%s goes on after the spec's closing brace", path)
	}
	return spec, nil
}
