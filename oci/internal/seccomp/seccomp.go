// Package seccomp compiles a seccomp profile of runtime-spec into a classic BPF
// program for the running kernel.
//
// The program decides as libseccomp's does for the same profile:
//
//   - A rule whose action is the default action is left out, and so is a name
//     that is no system call of an ABI.
//   - The first rule without conditions settles a call, whatever other rules say.
//   - A call through an ABI that the profile does not list kills the thread.
//   - An ABI of 32 bits compares only the low half of an argument.
//   - On x86, a rule for a socket or IPC call also covers socketcall and ipc.
//
// Two things are decided here that libseccomp leaves open. Where the conditions
// of several rules hold at once, the most restrictive action wins. And unless
// the default action lets calls through, a call newer than every call that the
// profile names gets ENOSYS, so that a C library falls back to an older one.
//
// The kernel translates the program at each container start and exec, so it is
// kept small: a binary search over ranges, with equal parts shared.
package seccomp

import (
	"encoding/binary"
	"runtime"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// A Filter is what seccomp(SECCOMP_SET_MODE_FILTER) needs.
type Filter struct {
	// Program is an array of struct sock_filter.
	Program []byte `json:"program"`
	// Flags are the flags of the system call.
	Flags uint32 `json:"flags,omitempty"`
	// Notify says that the system call returns a descriptor, which is owed to
	// the agent at the profile's listenerPath.
	Notify bool `json:"notify,omitempty"`
}

// Compile checks profile and compiles it for this machine's architecture.
// An error names the offending field by its path in config.json.
func Compile(profile *specs.LinuxSeccomp) (*Filter, error) {
	return compile(profile, nativeABI())
}

func compile(profile *specs.LinuxSeccomp, native abi) (*Filter, error) {
	p, err := parse(profile, native)
	if err != nil {
		return nil, err
	}
	root, err := p.decide()
	if err != nil {
		return nil, err
	}
	program := assemble(root)
	if n := len(program) / unix.SizeofSockFilter; n > unix.BPF_MAXINSNS {
		return nil, errkind.Invalid.Errorf("linux.seccomp: the profile needs %d instructions, and the kernel takes %d", n, unix.BPF_MAXINSNS)
	}
	return &Filter{Program: program, Flags: p.flags, Notify: p.notify}, nil
}

// Allows reports whether the filter lets the native system call nr through
// whatever its arguments are.
func (f *Filter) Allows(nr uintptr) bool {
	var acc uint32
	for rest := f.Program; len(rest) >= unix.SizeofSockFilter; {
		code, k := binary.NativeEndian.Uint16(rest), binary.NativeEndian.Uint32(rest[4:])
		var skip int
		switch {
		case code == opReturn:
			return k == unix.SECCOMP_RET_ALLOW || k == unix.SECCOMP_RET_LOG
		case code == opLoad && k == offsetNumber:
			acc = uint32(nr)
		case code == opLoad && k == offsetArch:
			acc = nativeABI().audit()
		case code == opJump:
			skip = int(k)
		case code == opEqual && acc == k, code == opAtLeast && acc >= k:
			skip = int(rest[2])
		case code == opEqual, code == opAtLeast:
			skip = int(rest[3])
		default:
			return false // The decision depends on an argument.
		}
		rest = rest[min(len(rest), (1+skip)*unix.SizeofSockFilter):]
	}
	return false
}

func nativeABI() abi {
	if runtime.GOARCH == "arm64" {
		return aarch64
	}
	return amd64
}
