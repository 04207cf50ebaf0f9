// Package config is the daemon's configuration: its keys, their defaults, and the TOML file and
// flags that change them.
//
// A key's type, name and comment stand in one place, the structs below. Whatever is wrong with
// a file is reported with its line, and nothing in one is ever ignored.
package config

import (
	"net/netip"
	"time"

	"github.com/cri-oci/cri-oci/network"
)

// DefaultPath is where the file is looked for. It need not exist.
const DefaultPath = "/etc/cri-oci/config.toml"

const (
	formatVersion = 1
	// builtinHandler exists whether the file describes it or not.
	builtinHandler = "default"
	autoDriver     = "auto"
)

// Config is a whole configuration.
type Config struct {
	Version       int    `toml:"version" comment:"The version of this file's format."`
	Listen        string `toml:"listen" comment:"The socket that the kubelet and crictl connect to."`
	DataDir       string `toml:"data_dir" comment:"Images, writable layers and records: what outlives a reboot."`
	StateDir      string `toml:"state_dir" comment:"Bundles, namespaces and sockets: what a reboot clears."`
	CgroupDriver  string `toml:"cgroup_driver" comment:"systemd, cgroupfs, or auto: systemd on a host that it runs. The kubelet follows this."`
	StreamAddress string `toml:"stream_address" comment:"The loopback address for exec, attach and port-forward. Port 0 is any free port."`
	Verbosity     int    `toml:"verbosity" comment:"How much is logged, from 0 to 10. At 4, every call is. SIGHUP applies this."`

	Runtime Runtime `toml:"runtime" comment:"Defaults for pods. SIGHUP applies these to containers that are created afterwards."`
	Image   Image   `toml:"image" comment:"Images and their registries. SIGHUP applies all but import_dir."`
	Network Network `toml:"network"`
	NRI     NRI     `toml:"nri" comment:"The Node Resource Interface, through which plugins adjust containers."`
	Metrics Metrics `toml:"metrics"`
	Tracing Tracing `toml:"tracing"`
}

// Runtime holds the defaults for pods.
type Runtime struct {
	DefaultHandler    string   `toml:"default_handler" comment:"The handler of pods that have no RuntimeClass."`
	HookDirs          []string `toml:"hook_dirs" comment:"Folders of OCI hook definitions. Later folders win."`
	CDISpecDirs       []string `toml:"cdi_spec_dirs" comment:"Folders of CDI device specifications. Later folders win."`
	SELinux           bool     `toml:"selinux" comment:"Label every pod on a host that has SELinux, and not only those that ask."`
	DeviceOwnership   bool     `toml:"device_ownership" comment:"Give a requested device to the container's user and group."`
	UnprivilegedPorts bool     `toml:"unprivileged_ports" comment:"Let any user bind a port below 1024 in a pod's own network."`
	UnprivilegedICMP  bool     `toml:"unprivileged_icmp" comment:"Let any user ping from a pod's own network."`
	CreateHostPaths   bool     `toml:"create_host_paths" comment:"Make a folder where a mount's source is missing, as containerd does."`

	Handlers map[string]Handler `toml:"handlers" comment:"One table for each handler that a RuntimeClass may name."`
}

// Handler holds the defaults of one runtime class.
type Handler struct {
	Profile                      string            `toml:"profile" comment:"A security profile for every container: default, privileged or untrusted. Empty is none."`
	BaseSpec                     string            `toml:"base_spec" comment:"An OCI config.json from which each container's spec starts."`
	WritableCgroups              bool              `toml:"writable_cgroups" comment:"Let a container manage its own cgroup. It needs cgroup v2."`
	PrivilegedWithoutHostDevices bool              `toml:"privileged_without_host_devices" comment:"Keep the host's devices out of privileged containers."`
	PodAnnotations               []string          `toml:"pod_annotations" comment:"Patterns for the pod's annotations that are copied into the spec, for hooks."`
	ContainerAnnotations         []string          `toml:"container_annotations" comment:"The same for the container's annotations."`
	Ulimits                      map[string]Ulimit `toml:"ulimits,inline" comment:"Resource limits, such as {nofile = '1024:65536', memlock = 'unlimited', core = 0}."`
}

// Image configures the image store.
type Image struct {
	HostsDirs          []string `toml:"hosts_dirs" comment:"Folders of REGISTRY/hosts.toml, with mirrors and certificates. The first that knows a registry wins."`
	ImportDir          string   `toml:"import_dir" comment:"Archives in this folder are imported at start. Empty means import in data_dir."`
	Pinned             []string `toml:"pinned" comment:"Images that the kubelet must not collect: names, or prefixes that end in *."`
	WritableLayerQuota Size     `toml:"writable_layer_quota" comment:"How much a container may write to its root, such as '10Gi'. 0 is no limit."`
	Concurrency        int      `toml:"concurrency" comment:"How many layers the node downloads at once."`
	AllowForeignURLs   bool     `toml:"allow_foreign_urls" comment:"Follow the URLs that a layer gives for itself, which may lead anywhere."`
	StallTimeout       Duration `toml:"stall_timeout" comment:"How long a registry may send nothing before a download is tried again."`
}

// Network configures pods' networks.
type Network struct {
	Mode       network.Mode `toml:"mode" comment:"cni, or builtin: a bridge that needs no plugin, for a single machine."`
	PreferIPv6 bool         `toml:"prefer_ipv6" comment:"Report the IPv6 address of a dual-stack pod first."`
	CNI        CNI          `toml:"cni"`
	Builtin    Builtin      `toml:"builtin"`
}

// CNI says where plugins and their configuration are.
type CNI struct {
	ConfDir       string   `toml:"conf_dir" comment:"The first file in this folder configures the network. Changes apply at once."`
	BinDirs       []string `toml:"bin_dirs" comment:"Where plugins are looked for, in order."`
	PluginTimeout Duration `toml:"plugin_timeout" comment:"How long one run of a plugin may take before it is killed."`
}

// Builtin configures the built-in network.
type Builtin struct {
	Bridge     string         `toml:"bridge" comment:"The name of the bridge and of its nftables table."`
	Subnets    []netip.Prefix `toml:"subnets" comment:"At most one for each IP family. Empty means the node's pod CIDRs, or else 10.87.0.0/16."`
	MTU        int            `toml:"mtu" comment:"0 means that of the host's default route."`
	Masquerade bool           `toml:"masquerade" comment:"Give traffic that leaves the bridge the host's address."`
}

// NRI configures the Node Resource Interface.
type NRI struct {
	Enabled             bool     `toml:"enabled"`
	Socket              string   `toml:"socket" comment:"Where plugins connect."`
	PluginDir           string   `toml:"plugin_dir" comment:"Plugins that the daemon launches."`
	ConfigDir           string   `toml:"config_dir" comment:"Their configuration files."`
	RegistrationTimeout Duration `toml:"registration_timeout" comment:"How long a plugin may take to register."`
	RequestTimeout      Duration `toml:"request_timeout" comment:"How long a plugin may take to answer before it is disconnected."`
}

// Metrics configures the Prometheus endpoint.
type Metrics struct {
	Address string `toml:"address" comment:"Where /metrics is served, with no authentication, such as '127.0.0.1:9537'. Empty is off."`
}

// Tracing configures OpenTelemetry traces.
type Tracing struct {
	Endpoint   string  `toml:"endpoint" comment:"An OTLP collector's gRPC address, such as '127.0.0.1:4317'; with https:// before it for TLS. Empty is off."`
	SampleRate float64 `toml:"sample_rate" comment:"The share of calls, from 0 to 1, that is traced when the caller has not decided."`
}

// Default returns the configuration of a daemon that has no file and no flag.
func Default() *Config {
	return &Config{
		Version:       formatVersion,
		Listen:        "unix:///run/cri-oci/cri-oci.sock",
		DataDir:       "/var/lib/cri-oci",
		StateDir:      "/run/cri-oci",
		CgroupDriver:  autoDriver,
		StreamAddress: "127.0.0.1:0",
		Runtime: Runtime{
			DefaultHandler:    builtinHandler,
			HookDirs:          []string{"/etc/cri-oci/hooks.d"},
			CDISpecDirs:       []string{"/etc/cdi", "/var/run/cdi"},
			UnprivilegedPorts: true,
			UnprivilegedICMP:  true,
			Handlers:          map[string]Handler{builtinHandler: {Ulimits: map[string]Ulimit{}}},
		},
		Image: Image{
			HostsDirs:    []string{"/etc/cri-oci/certs.d", "/etc/containerd/certs.d"},
			Concurrency:  8,
			StallTimeout: Duration{30 * time.Second},
		},
		Network: Network{
			Mode:    network.CNI,
			CNI:     CNI{ConfDir: "/etc/cni/net.d", BinDirs: []string{"/opt/cni/bin"}, PluginTimeout: Duration{2 * time.Minute}},
			Builtin: Builtin{Bridge: "cri-oci0", Masquerade: true},
		},
		NRI: NRI{
			Enabled:             true,
			Socket:              "/var/run/nri/nri.sock",
			PluginDir:           "/opt/nri/plugins",
			ConfigDir:           "/etc/nri/conf.d",
			RegistrationTimeout: Duration{5 * time.Second},
			RequestTimeout:      Duration{5 * time.Second},
		},
	}
}
