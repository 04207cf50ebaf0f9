package launch

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"
	"github.com/opencontainers/selinux/go-selinux"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/rlimit"
	"github.com/cri-oci/cri-oci/oci/internal/apparmor"
	"github.com/cri-oci/cri-oci/oci/internal/stub"
)

const unconfined = "unconfined"

// CheckHost refuses confinement that this host cannot give, and loads the default AppArmor
// profile if the process asks for it.
func CheckHost(p *specs.Process) error {
	if p.SelinuxLabel != "" && !selinux.GetEnabled() {
		return errkind.Unsupported.Errorf("process.selinuxLabel: SELinux is not enabled on this host")
	}
	switch profile := p.ApparmorProfile; {
	case profile == "" || profile == unconfined:
		return nil
	case !apparmor.Enabled():
		return errkind.Unsupported.Errorf("process.apparmorProfile: AppArmor is not enabled on this host")
	case profile == apparmor.DefaultProfile:
		return apparmor.EnsureDefault()
	}
	return nil
}

// Prepare adds the settings that need the host's privileges or its /proc. All are inherited.
// Nothing is ever written through the container's /proc, which its mounts could have replaced.
func (l *Launch) Prepare(b *stub.Batch) {
	p := l.Process
	SetOOMScore(b, p.OOMScoreAdj)
	if p.ApparmorProfile != "" && apparmor.Enabled() {
		b.WriteFile("apply the AppArmor profile "+p.ApparmorProfile, "/proc/self/attr/apparmor/exec", "exec "+p.ApparmorProfile)
	}
	if p.SelinuxLabel != "" {
		b.WriteFile("apply the SELinux label "+p.SelinuxLabel, "/proc/self/attr/exec", p.SelinuxLabel)
		b.WriteFile("apply the SELinux label "+p.SelinuxLabel+" to keys", "/proc/self/attr/keycreate", p.SelinuxLabel)
	}
	if personality := l.Linux.Personality; personality != nil {
		b.Call("set the personality", unix.SYS_PERSONALITY, stub.Int(personalities[personality.Domain]))
	}
	if policy := l.Linux.MemoryPolicy; policy != nil {
		setMemoryPolicy(b, policy)
	}
	for _, limit := range p.Rlimits {
		if hindersSetUp(limit) {
			limit.Soft, limit.Hard = setUpFiles, max(limit.Hard, setUpFiles)
		}
		setLimit(b, limit)
	}
}

// setUpFiles is how many descriptors a stub may need on its way to execve.
const setUpFiles = 512

// hindersSetUp reports whether a limit has to wait for [Launch.Execute]. Lowering one takes no privilege.
func hindersSetUp(limit specs.POSIXRlimit) bool {
	return limit.Type == "RLIMIT_NOFILE" && limit.Soft < setUpFiles
}

func setLimit(b *stub.Batch, limit specs.POSIXRlimit) {
	b.Call(fmt.Sprintf("set %s to %d, at most %d", limit.Type, limit.Soft, limit.Hard), unix.SYS_PRLIMIT64,
		stub.Int(0), indexIn(rlimit.Names, limit.Type), b.Words(stub.Int(limit.Soft), stub.Int(limit.Hard)), stub.Int(0))
}

// SetOOMScore adds the step that sets oom_score_adj, unless score is nil.
func SetOOMScore(b *stub.Batch, score *int) {
	if score != nil {
		text := strconv.Itoa(*score)
		b.WriteFile("set oom_score_adj to "+text, "/proc/self/oom_score_adj", text)
	}
}

var personalities = map[specs.LinuxPersonalityDomain]int{specs.PerLinux: 0, specs.PerLinux32: 8}

// MemoryPolicyModes are the modes of set_mempolicy(2), each at the index of its number.
var MemoryPolicyModes = []specs.MemoryPolicyModeType{
	specs.MpolDefault, specs.MpolPreferred, specs.MpolBind, specs.MpolInterleave,
	specs.MpolLocal, specs.MpolPreferredMany, specs.MpolWeightedInterleave,
}

// MemoryPolicyFlags are its flags, from bit 13 up.
var MemoryPolicyFlags = []specs.MemoryPolicyFlagType{specs.MpolFNumaBalancing, specs.MpolFRelativeNodes, specs.MpolFStaticNodes}

func setMemoryPolicy(b *stub.Batch, policy *specs.LinuxMemoryPolicy) {
	mode := indexIn(MemoryPolicyModes, policy.Mode)
	for _, flag := range policy.Flags {
		mode |= 1 << (13 + indexIn(MemoryPolicyFlags, flag))
	}
	nodes, _ := parseList(policy.Nodes, maxNodes)
	b.Call("set the memory policy", unix.SYS_SET_MEMPOLICY, mode, b.Data(nodes), stub.Int(maxNodes+1))
}

// The most NUMA nodes and CPUs that a kernel can be built for.
const maxNodes, maxCPUs = 1024, 8192

// parseList turns a list such as "0-3,7" into a mask of that many bits.
func parseList(list string, bits int) ([]byte, error) {
	mask := make([]byte, bits/8)
	if strings.TrimSpace(list) == "" {
		return mask, nil
	}
	for item := range strings.SplitSeq(list, ",") {
		from, to, isRange := strings.Cut(strings.TrimSpace(item), "-")
		if !isRange {
			to = from
		}
		first, err1 := strconv.ParseUint(from, 10, 16)
		last, err2 := strconv.ParseUint(to, 10, 16)
		if err1 != nil || err2 != nil || first > last || last >= uint64(bits) {
			return nil, fmt.Errorf("%q is not a number or a range from 0 to %d", item, bits-1)
		}
		for n := first; n <= last; n++ {
			mask[n/8] |= 1 << (n % 8)
		}
	}
	return mask, nil
}

// SetAffinity adds the step that binds the stub to a list of CPUs, unless the list is empty.
func SetAffinity(b *stub.Batch, cpus string) {
	if cpus != "" {
		mask, _ := parseList(cpus, maxCPUs)
		b.Call("set the CPU affinity to "+cpus, unix.SYS_SCHED_SETAFFINITY, stub.Int(0), stub.Int(len(mask)), b.Data(mask))
	}
}
