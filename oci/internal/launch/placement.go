package launch

import (
	"fmt"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/cpulist"
	"github.com/cri-oci/cri-oci/oci/internal/stub"
)

// The most NUMA nodes and CPUs that a kernel can be built for.
const maxNodes, maxCPUs = 1024, 8192

// parseList turns a list such as "0-3,7" into a mask of that many bits.
func parseList(list string, bits int) ([]byte, error) {
	members, err := cpulist.Parse(list)
	mask := make([]byte, bits/8)
	for _, n := range members {
		if int(n) >= bits {
			return nil, fmt.Errorf("%d is not below %d", n, bits)
		}
		mask[n/8] |= 1 << (n % 8)
	}
	return mask, err
}

// SetAffinity adds the step that binds the stub to a list of CPUs, unless the list is empty.
func SetAffinity(b *stub.Batch, cpus string) {
	if cpus != "" {
		mask, _ := parseList(cpus, maxCPUs)
		b.Call("set the CPU affinity to "+cpus, unix.SYS_SCHED_SETAFFINITY, stub.Int(0), stub.Int(len(mask)), b.Data(mask))
	}
}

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
