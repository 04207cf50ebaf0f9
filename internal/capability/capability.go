// Package capability names Linux's capabilities, and says which of them this process has.
package capability

import (
	"math/bits"
	"slices"
	"sync"

	"golang.org/x/sys/unix"
)

// Names has each capability at the index of its number.
var Names = []string{
	"CAP_CHOWN", "CAP_DAC_OVERRIDE", "CAP_DAC_READ_SEARCH", "CAP_FOWNER", "CAP_FSETID", "CAP_KILL", "CAP_SETGID", "CAP_SETUID",
	"CAP_SETPCAP", "CAP_LINUX_IMMUTABLE", "CAP_NET_BIND_SERVICE", "CAP_NET_BROADCAST", "CAP_NET_ADMIN", "CAP_NET_RAW",
	"CAP_IPC_LOCK", "CAP_IPC_OWNER", "CAP_SYS_MODULE", "CAP_SYS_RAWIO", "CAP_SYS_CHROOT", "CAP_SYS_PTRACE", "CAP_SYS_PACCT",
	"CAP_SYS_ADMIN", "CAP_SYS_BOOT", "CAP_SYS_NICE", "CAP_SYS_RESOURCE", "CAP_SYS_TIME", "CAP_SYS_TTY_CONFIG", "CAP_MKNOD",
	"CAP_LEASE", "CAP_AUDIT_WRITE", "CAP_AUDIT_CONTROL", "CAP_SETFCAP", "CAP_MAC_OVERRIDE", "CAP_MAC_ADMIN", "CAP_SYSLOG",
	"CAP_WAKE_ALARM", "CAP_BLOCK_SUSPEND", "CAP_AUDIT_READ", "CAP_PERFMON", "CAP_BPF", "CAP_CHECKPOINT_RESTORE",
}

// Set has bit n set for capability n.
type Set uint64

// All has every capability that has a name.
const All Set = 1<<(unix.CAP_LAST_CAP+1) - 1

// Named returns the set of the one capability with a name such as "CAP_KILL", or the empty set.
func Named(name string) Set {
	if number := slices.Index(Names, name); number >= 0 {
		return 1 << number
	}
	return 0
}

// Has reports whether the set has the capability of that number.
func (s Set) Has(number int) bool { return s&(1<<number) != 0 }

// Names returns the set's names, in the order of their numbers.
func (s Set) Names() []string {
	names := make([]string, 0, bits.OnesCount64(uint64(s)))
	for number, name := range Names {
		if s.Has(number) {
			names = append(names, name)
		}
	}
	return names
}

// Known returns those that the kernel knows, which may be more or fewer than [All].
func Known() Set {
	known, _ := probe()
	return known
}

// Grantable returns those that this process can pass on: its bounding set.
func Grantable() Set {
	_, grantable := probe()
	return grantable
}

var probe = sync.OnceValues(func() (known, grantable Set) {
	for number := range 64 {
		bounded, err := unix.PrctlRetInt(unix.PR_CAPBSET_READ, uintptr(number), 0, 0, 0)
		if err != nil {
			break
		}
		known |= 1 << number
		grantable |= Set(bounded) << number
	}
	return known, grantable
})

// CanRaiseLimits reports whether this process may raise a hard resource limit, or lower an OOM
// score. For those the kernel asks for CAP_SYS_RESOURCE in the initial user namespace.
func CanRaiseLimits() bool { return Grantable().Has(unix.CAP_SYS_RESOURCE) && InInitialUserNamespace() }

// InInitialUserNamespace reports whether this process's capabilities count for the whole machine.
func InInitialUserNamespace() bool {
	const initialInode = 0xEFFFFFFD // PROC_USER_INIT_INO
	var stat unix.Stat_t
	// A kernel without user namespaces lacks the file.
	return unix.Stat("/proc/self/ns/user", &stat) != nil || stat.Ino == initialInode
}
