package translate

import (
	"math/bits"
	"slices"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/oci"
)

// capabilityNames is indexed by the kernel's capability numbers.
var capabilityNames = oci.KnownCapabilities()

// capabilitySet has one bit for each capability, as the kernel numbers them.
type capabilitySet uint64

const (
	allCapabilities capabilitySet = 1<<(unix.CAP_LAST_CAP+1) - 1

	// defaultCapabilities are containerd's, so that pods move over unchanged.
	defaultCapabilities capabilitySet = 1<<unix.CAP_CHOWN | 1<<unix.CAP_DAC_OVERRIDE | 1<<unix.CAP_FOWNER |
		1<<unix.CAP_FSETID | 1<<unix.CAP_KILL | 1<<unix.CAP_SETGID | 1<<unix.CAP_SETUID |
		1<<unix.CAP_SETPCAP | 1<<unix.CAP_NET_BIND_SERVICE | 1<<unix.CAP_NET_RAW |
		1<<unix.CAP_SYS_CHROOT | 1<<unix.CAP_MKNOD | 1<<unix.CAP_AUDIT_WRITE | 1<<unix.CAP_SETFCAP
)

func (s capabilitySet) has(capability int) bool { return s&(1<<capability) != 0 }

func (s capabilitySet) names() []string {
	names := make([]string, 0, bits.OnesCount64(uint64(s)))
	for number, name := range capabilityNames {
		if s.has(number) {
			names = append(names, name)
		}
	}
	return names
}

// capabilityList is a list of names: those that it spells out, and whether it says ALL.
type capabilityList struct {
	named capabilitySet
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
		number := slices.Index(capabilityNames, "CAP_"+bare)
		if number < 0 {
			return list, errkind.Invalid.Errorf("capability %q does not exist", name)
		}
		list.named |= 1 << number
	}
	return list, nil
}

// setCapabilities applies ALL before single names, so that "drop ALL, add one" and "add ALL,
// drop one" both mean what they say. Where a name is both added and dropped, dropping wins.
func (c *container) setCapabilities() error {
	request := c.security.GetCapabilities()
	if c.privileged {
		request = &runtimeapi.Capability{
			AddCapabilities:        []string{"ALL"},
			AddAmbientCapabilities: request.GetAddAmbientCapabilities(),
		}
	}
	var lists [4]capabilityList
	for i, names := range [...][]string{
		c.spec.Process.Capabilities.Bounding,
		request.GetAddCapabilities(), request.GetAddAmbientCapabilities(), request.GetDropCapabilities(),
	} {
		var err error
		if lists[i], err = parseCapabilities(names); err != nil {
			return err
		}
	}
	base, add, ambient, drop := lists[0], lists[1], lists[2], lists[3]

	// A new user namespace starts with every capability, whatever its creator has.
	available := c.host.capabilities
	if c.inUserNamespace() {
		available = allCapabilities
	}
	if missing := (add.named | ambient.named) &^ drop.named &^ available; missing != 0 {
		return errkind.Unsupported.Errorf("%s cannot be granted, because the runtime itself does not have it",
			strings.Join(missing.names(), ", "))
	}

	granted := base.named & available
	if add.all || ambient.all {
		granted = available
	}
	if drop.all {
		granted = 0
	}
	granted = (granted | add.named | ambient.named) &^ drop.named
	kept := granted & ambient.named
	if ambient.all {
		kept = granted
	}

	// The inheritable set holds only what the ambient set needs. Anything more would let a program
	// with inheritable file capabilities gain them (CVE-2022-24769).
	c.capabilities = granted
	c.spec.Process.Capabilities = &specs.LinuxCapabilities{
		Bounding: granted.names(), Effective: granted.names(), Permitted: granted.names(),
		Inheritable: kept.names(), Ambient: kept.names(),
	}
	return nil
}
