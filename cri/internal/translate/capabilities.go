package translate

import (
	"cmp"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/capability"
	"github.com/cri-oci/cri-oci/internal/errkind"
)

// defaultCapabilities are containerd's, so that pods move over unchanged.
const defaultCapabilities capability.Set = 1<<unix.CAP_CHOWN | 1<<unix.CAP_DAC_OVERRIDE | 1<<unix.CAP_FOWNER |
	1<<unix.CAP_FSETID | 1<<unix.CAP_KILL | 1<<unix.CAP_SETGID | 1<<unix.CAP_SETUID |
	1<<unix.CAP_SETPCAP | 1<<unix.CAP_NET_BIND_SERVICE | 1<<unix.CAP_NET_RAW |
	1<<unix.CAP_SYS_CHROOT | 1<<unix.CAP_MKNOD | 1<<unix.CAP_AUDIT_WRITE | 1<<unix.CAP_SETFCAP

// capabilityList is a list of names: those that it spells out, and whether it says ALL.
type capabilityList struct {
	named capability.Set
	all   bool
}

// parseCapabilities reads names in either case, with or without their CAP_ prefix.
func parseCapabilities(names []string) (capabilityList, error) {
	var list capabilityList
	for _, name := range names {
		bare := strings.TrimPrefix(strings.ToUpper(name), "CAP_")
		if bare == "ALL" {
			list.all = true
			continue
		}
		one := capability.Named("CAP_" + bare)
		if one == 0 {
			return list, errkind.Invalid.Errorf("capability %q does not exist", name)
		}
		list.named |= one
	}
	return list, nil
}

func (c *container) setCapabilities() error {
	request, err := c.capabilityRequest()
	if err != nil {
		return err
	}
	// A new user namespace starts with every capability, whatever its creator has.
	available := c.host.capabilities
	if c.inUserNamespace() {
		available = capability.All
	}
	granted, ambient, err := request.grant(available)
	if err != nil {
		return err
	}
	// The inheritable set holds only what the ambient set needs. Anything more would let a program
	// with inheritable file capabilities gain them (CVE-2022-24769).
	c.capabilities = granted
	c.spec.Process.Capabilities = &specs.LinuxCapabilities{
		Bounding: granted.Names(), Effective: granted.Names(), Permitted: granted.Names(),
		Inheritable: ambient.Names(), Ambient: ambient.Names(),
	}
	return nil
}

// capabilityRequest is what a container starts from, and the changes that it asks for.
type capabilityRequest struct{ base, add, ambient, drop capabilityList }

func (c *container) capabilityRequest() (r capabilityRequest, _ error) {
	asked := c.security.GetCapabilities()
	add, drop := asked.GetAddCapabilities(), asked.GetDropCapabilities()
	if c.privileged {
		add, drop = []string{"ALL"}, nil
	}
	var errs [4]error
	r.base, errs[0] = parseCapabilities(c.spec.Process.Capabilities.Bounding)
	r.add, errs[1] = parseCapabilities(add)
	r.ambient, errs[2] = parseCapabilities(asked.GetAddAmbientCapabilities())
	r.drop, errs[3] = parseCapabilities(drop)
	return r, cmp.Or(errs[:]...)
}

// grant applies ALL before single names, so that "drop ALL, add one" and "add ALL, drop one" both
// mean what they say. Where a name is both added and dropped, dropping wins.
func (r capabilityRequest) grant(available capability.Set) (granted, ambient capability.Set, _ error) {
	added := r.add.named | r.ambient.named
	if missing := added &^ r.drop.named &^ available; missing != 0 {
		return 0, 0, errkind.Unsupported.Errorf("%s cannot be granted, because the runtime itself does not have it",
			strings.Join(missing.Names(), ", "))
	}
	switch {
	case r.drop.all:
	case r.add.all, r.ambient.all:
		granted = available
	default:
		granted = r.base.named & available
	}
	granted = (granted | added) &^ r.drop.named
	if r.ambient.all {
		return granted, granted, nil
	}
	return granted, granted & r.ambient.named, nil
}
