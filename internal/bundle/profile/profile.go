// Package profile applies a security profile to a bundle's configuration.
package profile

import (
	"cmp"
	"path"
	"slices"

	"github.com/moby/profiles/seccomp"
	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/hostdev"
	"github.com/cri-oci/cri-oci/oci"
)

// Name is a profile. The empty one changes nothing.
type Name string

// The profiles.
const (
	Default    Name = "default"
	Privileged Name = "privileged"
	Untrusted  Name = "untrusted"
)

// UntrustedPIDs is how many threads an untrusted container may have, unless its limits say so.
const UntrustedPIDs = 1024

// Apply changes spec, which has a process and a Linux section, to the profile.
func (n Name) Apply(spec *specs.Spec) error {
	switch n {
	case "":
		return nil
	case Default:
		Isolate(spec)
		spec.Process.Capabilities = oci.DefaultSpec().Process.Capabilities
		return nil
	case Privileged:
		return privilege(spec)
	case Untrusted:
		return distrust(spec)
	}
	return errkind.Invalid.Errorf("profile: %q is not %s, %s or %s", n, Default, Privileged, Untrusted)
}

// Isolate adds the standard namespaces, masks and read-only paths that spec lacks.
func Isolate(spec *specs.Spec) {
	linux, standard := spec.Linux, oci.DefaultSpec().Linux
	for _, ns := range standard.Namespaces {
		if !slices.ContainsFunc(linux.Namespaces, func(own specs.LinuxNamespace) bool { return own.Type == ns.Type }) {
			linux.Namespaces = append(linux.Namespaces, ns)
		}
	}
	linux.MaskedPaths = union(linux.MaskedPaths, standard.MaskedPaths)
	linux.ReadonlyPaths = union(linux.ReadonlyPaths, standard.ReadonlyPaths)
}

func union(own, standard []string) []string {
	return append(own, slices.DeleteFunc(standard, func(name string) bool { return slices.Contains(own, name) })...)
}

func resources(spec *specs.Spec) *specs.LinuxResources {
	spec.Linux.Resources = cmp.Or(spec.Linux.Resources, new(specs.LinuxResources))
	return spec.Linux.Resources
}

func privilege(spec *specs.Spec) error {
	all, linux := oci.HostCapabilities(), spec.Linux
	spec.Process.Capabilities = &specs.LinuxCapabilities{Bounding: all, Permitted: all, Effective: all}
	spec.Process.NoNewPrivileges, spec.Process.ApparmorProfile, spec.Process.SelinuxLabel = false, "", ""
	linux.Seccomp, linux.MaskedPaths, linux.ReadonlyPaths = nil, nil, nil
	for i, m := range spec.Mounts {
		if m.Type == "sysfs" || m.Type == "cgroup" {
			spec.Mounts[i].Options = append(slices.Clone(m.Options), "rw")
		}
	}
	devices, err := hostdev.Under("/dev", "/dev")
	for _, device := range devices {
		if !slices.ContainsFunc(linux.Devices, func(own specs.LinuxDevice) bool { return path.Clean(own.Path) == device.Path }) {
			linux.Devices = append(linux.Devices, device)
		}
	}
	resources(spec).Devices = []specs.LinuxDeviceCgroup{{Allow: true, Access: "rwm"}}
	return err
}

func distrust(spec *specs.Spec) (err error) {
	Isolate(spec)
	spec.Process.Capabilities, spec.Process.NoNewPrivileges = new(specs.LinuxCapabilities), true
	if oci.AppArmorEnabled() && spec.Process.ApparmorProfile == "" {
		spec.Process.ApparmorProfile = oci.DefaultAppArmorProfile
	}
	limits := resources(spec)
	limits.Pids = cmp.Or(limits.Pids, &specs.LinuxPids{Limit: new(int64(UntrustedPIDs))})
	spec.Linux.Seccomp, err = seccomp.GetDefaultProfile(spec)
	return err
}
