package translate

import (
	"slices"

	"github.com/opencontainers/runtime-spec/specs-go"
	"google.golang.org/protobuf/proto"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/oci"
	"github.com/cri-oci/cri-oci/sandbox"
)

// Profile is a security profile that a handler gives to all its containers.
type Profile string

// The profiles. Without one, a container gets what it would get from containerd.
const (
	// ProfileDefault starts from the capabilities of a standard bundle.
	ProfileDefault Profile = "default"
	// ProfilePrivileged makes every container privileged.
	ProfilePrivileged Profile = "privileged"
	// ProfileUntrusted takes every privilege away, and refuses a request for one.
	ProfileUntrusted Profile = "untrusted"
)

const untrustedProcesses = 1024

func (p Profile) check() error {
	if !slices.Contains([]Profile{"", ProfileDefault, ProfilePrivileged, ProfileUntrusted}, p) {
		return errkind.Invalid.Errorf("profile %q is none of default, privileged and untrusted", p)
	}
	return nil
}

// applyProfile runs before the request is read, and replaces what the later steps see of it.
func (c *container) applyProfile() error {
	switch c.class.Profile {
	case ProfileDefault:
		c.spec.Process.Capabilities = oci.DefaultSpec().Process.Capabilities
	case ProfilePrivileged:
		c.privileged = true
	case ProfileUntrusted:
		if privilege := c.privilegeAskedFor(); privilege != "" {
			return errUntrusted(privilege)
		}
		c.distrust()
	}
	return nil
}

// applyProfile refuses the pod at once, although each of its containers would be refused too.
func (p *pod) applyProfile() error {
	class, err := p.handler(p.config.Handler)
	if err != nil || class.Profile != ProfileUntrusted {
		return err
	}
	if privilege := podPrivilege(&p.config, p.security); privilege != "" {
		return errUntrusted(privilege)
	}
	return nil
}

func errUntrusted(privilege string) error {
	return errkind.Invalid.Errorf("its runtime handler has the untrusted profile, which forbids %s", privilege)
}

func podPrivilege(pod *sandbox.PodConfig, security *runtimeapi.LinuxSandboxSecurityContext) string {
	switch {
	case security.GetPrivileged():
		return "privileged mode"
	case pod.HostNetwork, pod.HostIPC, pod.PID == sandbox.ScopeNode:
		return "the node's namespaces"
	case choosesDomain(security.GetSelinuxOptions()):
		return "an SELinux user, role or type"
	}
	return ""
}

// choosesDomain reports whether the options could name an unconfined domain. A level cannot.
func choosesDomain(options *runtimeapi.SELinuxOption) bool {
	return options.GetUser()+options.GetRole()+options.GetType() != ""
}

func (c *container) privilegeAskedFor() string {
	// Malformed profiles are refused by their own steps.
	seccomp, _ := c.seccompProfile()
	apparmor, _ := c.apparmorProfile()
	devices, _ := c.cdiDeviceNames()
	twoWay := func(m *runtimeapi.Mount) bool {
		return m.GetPropagation() == runtimeapi.MountPropagation_PROPAGATION_BIDIRECTIONAL
	}
	switch capabilities := c.security.GetCapabilities(); {
	case c.privileged:
		return "privileged mode"
	case c.security.GetNamespaceOptions().GetPid() == runtimeapi.NamespaceMode_NODE:
		return "the node's namespaces"
	case len(capabilities.GetAddCapabilities())+len(capabilities.GetAddAmbientCapabilities()) > 0:
		return "added capabilities"
	case len(c.request.GetDevices())+len(devices) > 0:
		return "devices"
	case slices.ContainsFunc(c.request.GetMounts(), twoWay):
		return "bidirectional mounts"
	case seccomp.GetProfileType() == runtimeapi.SecurityProfile_Localhost:
		return "another seccomp profile than the default"
	case apparmor.GetProfileType() != runtimeapi.SecurityProfile_RuntimeDefault:
		return "another AppArmor profile than the default"
	case choosesDomain(c.security.GetSelinuxOptions()):
		return "an SELinux user, role or type"
	}
	// The pod may be older than the handler's profile.
	return podPrivilege(&c.pod.PodConfig, nil)
}

// distrust imposes seccomp and the masks instead of refusing their absence, because a client that
// says nothing looks like one that asks for none: a kubelet sends Unconfined for both.
func (c *container) distrust() {
	security := &runtimeapi.LinuxContainerSecurityContext{}
	proto.Merge(security, c.security)
	security.NoNewPrivs = true
	security.Seccomp = &runtimeapi.SecurityProfile{ProfileType: runtimeapi.SecurityProfile_RuntimeDefault}
	standard := oci.DefaultSpec().Linux
	security.MaskedPaths = union(security.MaskedPaths, standard.MaskedPaths)
	security.ReadonlyPaths = union(security.ReadonlyPaths, standard.ReadonlyPaths)
	c.security = security

	c.spec.Process.Capabilities = &specs.LinuxCapabilities{}
	if resources := c.spec.Linux.Resources; resources.Pids == nil {
		resources.Pids = &specs.LinuxPids{Limit: new(int64(untrustedProcesses))}
	}
}

func union(paths, more []string) []string {
	for _, path := range more {
		if !slices.Contains(paths, path) {
			paths = append(paths, path)
		}
	}
	return paths
}
