package translate

import (
	"fmt"
	"os"
	"strconv"
	"strings"

	"github.com/opencontainers/selinux/go-selinux"
	"golang.org/x/sys/unix"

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
	capabilities   capabilitySet
	minOOMScoreAdj int
	rlimits        []rlimit
	seccomp        seccompCache
	apparmor       bool
	selinux        bool

	initialUserNamespace bool // the runtime is in it
	userNamespaces       bool // more can be made
}

// ProbeHost learns the runtime's own privileges and limits.
func ProbeHost(cgroups Cgroups) (*Host, error) {
	host := &Host{cgroups: cgroups, minOOMScoreAdj: minOOMScoreAdj, apparmor: oci.AppArmorEnabled(), selinux: selinux.GetEnabled()}
	own, err := parseCapabilities(oci.HostCapabilities())
	if err != nil {
		return nil, err
	}
	host.capabilities = own.named

	// A kernel without user namespaces lacks the file.
	limit, err := readNumber("/proc/sys/user/max_user_namespaces")
	host.userNamespaces = err == nil && limit > 0

	// The kernel asks for CAP_SYS_RESOURCE in the initial user namespace, not in ours.
	host.initialUserNamespace = inInitialUserNamespace()
	canRaise := host.capabilities.has(unix.CAP_SYS_RESOURCE) && host.initialUserNamespace
	if !canRaise {
		if host.minOOMScoreAdj, err = readNumber("/proc/self/oom_score_adj"); err != nil {
			return nil, err
		}
	}
	host.rlimits, err = probeRlimits(canRaise)
	return host, err
}

func inInitialUserNamespace() bool {
	const initialInode = 0xEFFFFFFD // PROC_USER_INIT_INO
	var stat unix.Stat_t
	return unix.Stat("/proc/self/ns/user", &stat) != nil || stat.Ino == initialInode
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
