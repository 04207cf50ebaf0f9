package oci

import (
	"slices"

	"github.com/opencontainers/runtime-spec/specs-go"
	"github.com/opencontainers/runtime-spec/specs-go/features"

	"github.com/cri-oci/cri-oci/internal/capability"
	"github.com/cri-oci/cri-oci/oci/internal/launch"
	"github.com/cri-oci/cri-oci/oci/internal/rootfs"
	"github.com/cri-oci/cri-oci/oci/internal/seccomp"
)

// Features says what a configuration may ask for. As runtime-spec prescribes,
// that is what the executor knows, of which a host may have less.
func Features() *features.Features {
	yes, no := new(true), new(false)
	return &features.Features{
		OCIVersionMin: "1.0.0",
		OCIVersionMax: specs.Version,
		Hooks:         words(hookKinds...),
		MountOptions:  rootfs.OptionNames(),
		Linux: &features.Linux{
			Namespaces: words(specs.CgroupNamespace, specs.IPCNamespace, specs.MountNamespace, specs.NetworkNamespace,
				specs.PIDNamespace, specs.TimeNamespace, specs.UserNamespace, specs.UTSNamespace),
			Capabilities: KnownCapabilities(),
			Cgroup:       &features.Cgroup{V1: yes, V2: yes, Systemd: yes, SystemdUser: no, Rdma: yes},
			Seccomp: &features.Seccomp{
				Enabled:        yes,
				Actions:        words(seccomp.Actions()...),
				Operators:      words(seccomp.Operators()...),
				Archs:          words(seccomp.Architectures()...),
				KnownFlags:     words(seccomp.KnownFlags()...),
				SupportedFlags: words(seccomp.SupportedFlags()...),
			},
			Apparmor:        &features.Apparmor{Enabled: yes},
			Selinux:         &features.Selinux{Enabled: yes},
			IntelRdt:        &features.IntelRdt{Enabled: yes, Schemata: yes, Monitoring: yes},
			MemoryPolicy:    &features.MemoryPolicy{Modes: words(launch.MemoryPolicyModes...), Flags: words(launch.MemoryPolicyFlags...)},
			MountExtensions: &features.MountExtensions{IDMap: &features.IDMap{Enabled: yes}},
			NetDevices:      &features.NetDevices{Enabled: yes},
		},
	}
}

func words[T ~string](values ...T) []string {
	list := make([]string, len(values))
	for i, value := range values {
		list[i] = string(value)
	}
	return list
}

// HostCapabilities returns the names ("CAP_CHOWN") of the capabilities that this process can grant.
func HostCapabilities() []string { return capability.Grantable().Names() }

// KnownCapabilities returns the name of every capability, indexed by its number.
func KnownCapabilities() []string { return slices.Clone(capability.Names) }
