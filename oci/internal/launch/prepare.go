package launch

import (
	"fmt"
	"strconv"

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
