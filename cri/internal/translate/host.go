package translate

import (
	"fmt"
	"os"
	"strconv"
	"strings"

	"github.com/opencontainers/selinux/go-selinux"

	"github.com/cri-oci/cri-oci/internal/capability"
	"github.com/cri-oci/cri-oci/oci"
)

// Cgroups says what the host's control groups offer.
type Cgroups struct {
	Unified bool // cgroup v2 alone
	Hugetlb bool // huge pages can be limited
	Swap    bool // swap is accounted for
}

// Host is what this node can give a container. In a nested node that is less than root usually
// has, and defaults are lowered to fit it.
type Host struct {
	cgroups        Cgroups
	capabilities   capability.Set
	minOOMScoreAdj int
	rlimits        []limit // at the index of their number
	seccomp        seccompCache
	apparmor       bool
	selinux        bool

	initialUserNamespace bool // the runtime is in it
	userNamespaces       bool // more can be made
}

// ProbeHost learns the runtime's own privileges and limits.
func ProbeHost(cgroups Cgroups) (*Host, error) {
	host := &Host{
		cgroups:              cgroups,
		capabilities:         capability.Grantable() & capability.All,
		minOOMScoreAdj:       minOOMScoreAdj,
		apparmor:             oci.AppArmorEnabled(),
		selinux:              selinux.GetEnabled(),
		initialUserNamespace: capability.InInitialUserNamespace(),
	}
	// A kernel without user namespaces lacks the file.
	most, err := readNumber("/proc/sys/user/max_user_namespaces")
	host.userNamespaces = err == nil && most > 0

	canRaise := capability.CanRaiseLimits()
	if !canRaise {
		if host.minOOMScoreAdj, err = readNumber("/proc/self/oom_score_adj"); err != nil {
			return nil, err
		}
	}
	host.rlimits, err = probeRlimits(canRaise)
	return host, err
}

func readNumber(path string) (int, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return 0, err
	}
	number, err := strconv.Atoi(strings.TrimSpace(string(text)))
	if err != nil {
		return 0, fmt.Errorf("read %s: %w", path, err)
	}
	return number, nil
}
