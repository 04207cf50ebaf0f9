package launch

import (
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/oci/internal/stub"
)

// CapabilityNames has each capability at the index of its number.
var CapabilityNames = []string{
	"CAP_CHOWN", "CAP_DAC_OVERRIDE", "CAP_DAC_READ_SEARCH", "CAP_FOWNER", "CAP_FSETID", "CAP_KILL", "CAP_SETGID", "CAP_SETUID",
	"CAP_SETPCAP", "CAP_LINUX_IMMUTABLE", "CAP_NET_BIND_SERVICE", "CAP_NET_BROADCAST", "CAP_NET_ADMIN", "CAP_NET_RAW",
	"CAP_IPC_LOCK", "CAP_IPC_OWNER", "CAP_SYS_MODULE", "CAP_SYS_RAWIO", "CAP_SYS_CHROOT", "CAP_SYS_PTRACE", "CAP_SYS_PACCT",
	"CAP_SYS_ADMIN", "CAP_SYS_BOOT", "CAP_SYS_NICE", "CAP_SYS_RESOURCE", "CAP_SYS_TIME", "CAP_SYS_TTY_CONFIG", "CAP_MKNOD",
	"CAP_LEASE", "CAP_AUDIT_WRITE", "CAP_AUDIT_CONTROL", "CAP_SETFCAP", "CAP_MAC_OVERRIDE", "CAP_MAC_ADMIN", "CAP_SYSLOG",
	"CAP_WAKE_ALARM", "CAP_BLOCK_SUSPEND", "CAP_AUDIT_READ", "CAP_PERFMON", "CAP_BPF", "CAP_CHECKPOINT_RESTORE",
}

// capabilitySet has bit n set for capability n.
type capabilitySet uint64

func (s capabilitySet) has(number int) bool { return s&(1<<number) != 0 }

func (s capabilitySet) names() []string {
	var names []string
	for number, name := range CapabilityNames {
		if s.has(number) {
			names = append(names, name)
		}
	}
	return names
}

// hostCapabilities returns those that the kernel knows, and those that this process can grant.
var hostCapabilities = sync.OnceValues(func() (known, grantable capabilitySet) {
	for number := range 64 {
		bounded, err := unix.PrctlRetInt(unix.PR_CAPBSET_READ, uintptr(number), 0, 0, 0)
		if err != nil {
			break
		}
		known |= 1 << number
		grantable |= capabilitySet(bounded) << number
	}
	return known, grantable
})

// HostCapabilities returns the names of the capabilities that this process can grant.
func HostCapabilities() []string {
	_, grantable := hostCapabilities()
	return grantable.names()
}

type capabilities struct{ bounding, effective, permitted, inheritable, ambient capabilitySet }

// resolveCapabilities leaves out, with a warning, what cannot be granted. The specification asks
// for that, so that one bundle runs on a host and in a nested node alike.
func (l *Launch) resolveCapabilities() {
	asked := l.Process.Capabilities
	if asked == nil {
		return
	}
	known, grantable := hostCapabilities()
	if l.mapped {
		grantable = known // a user namespace starts with all
	}
	var refused []string
	resolve := func(names []string, within capabilitySet) (set capabilitySet) {
		for _, name := range names {
			if number := slices.Index(CapabilityNames, name); number >= 0 && within.has(number) {
				set |= 1 << number
			} else if !slices.Contains(refused, name) {
				refused = append(refused, name)
			}
		}
		return set
	}
	c := &l.capabilities
	c.bounding = resolve(asked.Bounding, grantable)
	c.permitted = resolve(asked.Permitted, grantable)
	c.effective = resolve(asked.Effective, c.permitted)
	c.inheritable = resolve(asked.Inheritable, c.bounding)
	c.ambient = resolve(asked.Ambient, c.permitted&c.inheritable)
	if len(refused) > 0 {
		l.warnf("process.capabilities: %v cannot be granted as asked: this host lacks them, or another set that they depend on does", refused)
	}
}

func (c capabilities) dropBounding(b *stub.Batch) {
	known, _ := hostCapabilities()
	for number := range 64 {
		if (known &^ c.bounding).has(number) {
			b.Call("drop a bounding capability", unix.SYS_PRCTL, stub.Int(unix.PR_CAPBSET_DROP), stub.Int(number))
		}
	}
}

// apply sets the three sets that capset(2) governs, with borrowed in the first two.
func (c capabilities) apply(b *stub.Batch, borrowed capabilitySet) {
	var halves [2]unix.CapUserData
	for i := range halves {
		half := func(s capabilitySet) uint32 { return uint32(s >> (32 * i)) }
		halves[i] = unix.CapUserData{Effective: half(c.effective | borrowed), Permitted: half(c.permitted | borrowed), Inheritable: half(c.inheritable)}
	}
	b.Call("set capabilities", unix.SYS_CAPSET, b.Words(unix.LINUX_CAPABILITY_VERSION_3), b.Data(stub.Bytes(&halves)))
}

func (c capabilities) raiseAmbient(b *stub.Batch) {
	b.Call("clear ambient capabilities", unix.SYS_PRCTL, stub.Int(unix.PR_CAP_AMBIENT), stub.Int(unix.PR_CAP_AMBIENT_CLEAR_ALL))
	for number, name := range CapabilityNames {
		if c.ambient.has(number) {
			b.Call("make "+name+" ambient", unix.SYS_PRCTL, stub.Int(unix.PR_CAP_AMBIENT), stub.Int(unix.PR_CAP_AMBIENT_RAISE), stub.Int(number))
		}
	}
}
