package seccomp

import (
	"slices"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"
)

//go:generate go run mktable.go

// An abi is a numbering of system calls. Its value is its column in the table.
type abi int

const (
	amd64 abi = iota
	x86
	x32
	aarch64
	arm
	abiCount
)

const (
	// x32Bit tells a call of x32 from one of x86-64, whose audit number it shares.
	x32Bit = 0x40000000
	// noCall is the number with which a tracer makes the kernel skip a call.
	noCall = 0xffffffff
	// absent marks a call that an ABI does not have.
	absent = -1
)

// A tableRow holds one system call's number in each ABI.
type tableRow struct {
	name    string
	numbers [abiCount]int32
}

func lookUp(name string) (*tableRow, bool) {
	i, ok := slices.BinarySearchFunc(table[:], name, func(r tableRow, name string) int {
		return strings.Compare(r.name, name)
	})
	if !ok {
		return nil, false
	}
	return &table[i], true
}

func (a abi) name() specs.Arch {
	return [...]specs.Arch{specs.ArchX86_64, specs.ArchX86, specs.ArchX32, specs.ArchAARCH64, specs.ArchARM}[a]
}

// audit returns what the kernel puts in seccomp_data.arch.
func (a abi) audit() uint32 {
	return [...]uint32{
		unix.AUDIT_ARCH_X86_64, unix.AUDIT_ARCH_I386, unix.AUDIT_ARCH_X86_64,
		unix.AUDIT_ARCH_AARCH64, unix.AUDIT_ARCH_ARM,
	}[a]
}

// wide reports whether arguments have 64 bits.
func (a abi) wide() bool { return a == amd64 || a == aarch64 }

// family returns the ABIs that a kernel of the native ABI a can run.
func (a abi) family() []abi {
	if a == aarch64 {
		return []abi{aarch64, arm}
	}
	return []abi{amd64, x32, x86}
}

// private returns the range of an ABI's own old calls, which lie above those
// that are numbered in order of age.
func (a abi) private() (first, end uint32) {
	switch a {
	case x32:
		return x32Bit + 512, x32Bit + 548
	case arm:
		return 0xf0001, 0xf0007
	default:
		return 0, 0
	}
}

// multiplexed returns the call through which an x86 program may also reach the
// call name, and the first argument that selects it there. The selectors are
// those of linux/net.h and linux/ipc.h.
func multiplexed(name string) (through string, selector uint64, ok bool) {
	socket := [...]string{
		1: "socket", "bind", "connect", "listen", "accept", "getsockname", "getpeername", "socketpair",
		"send", "recv", "sendto", "recvfrom", "shutdown", "setsockopt", "getsockopt", "sendmsg", "recvmsg",
		"accept4", "recvmmsg", "sendmmsg",
	}
	ipc := [...]string{
		1: "semop", "semget", "semctl", "semtimedop",
		11: "msgsnd", "msgrcv", "msgget", "msgctl",
		21: "shmat", "shmdt", "shmget", "shmctl",
	}
	if i := slices.Index(socket[:], name); i > 0 {
		return "socketcall", uint64(i), true
	}
	if i := slices.Index(ipc[:], name); i > 0 {
		return "ipc", uint64(i), true
	}
	return "", 0, false
}
