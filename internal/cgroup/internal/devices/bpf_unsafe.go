package devices

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// These five calls are made by hand because an eBPF library's init would run in
// every command. The structs are the leading fields of union bpf_attr's members;
// a pointer is 64 bits wide on both of our architectures, as the kernel wants.

func bpf[T any](command uintptr, attr *T) (int, error) {
	for {
		fd, _, errno := unix.Syscall(unix.SYS_BPF, command, uintptr(unsafe.Pointer(attr)), unsafe.Sizeof(*attr))
		switch errno {
		case 0:
			return int(fd), nil
		case unix.EAGAIN, unix.EINTR: // a signal reached the verifier
		default:
			return -1, errno
		}
	}
}

func loadProgram(code []byte) (int, error) {
	attr := struct {
		kind, count   uint32
		code, license *byte
		_             [24]byte // log, kernel version, flags
		name          [unix.BPF_OBJ_NAME_LEN]byte
	}{kind: unix.BPF_PROG_TYPE_CGROUP_DEVICE, count: uint32(len(code) / 8), code: &code[0], license: new(byte)}
	copy(attr.name[:], programName)
	return bpf(unix.BPF_PROG_LOAD, &attr)
}

type attachment struct{ group, program, kind, flags uint32 }

func attachProgram(group, program int) error {
	// With ALLOW_MULTI, a filter that the container attaches further down runs as
	// well as this one, not instead of it.
	_, err := bpf(unix.BPF_PROG_ATTACH, &attachment{uint32(group), uint32(program), unix.BPF_CGROUP_DEVICE, unix.BPF_F_ALLOW_MULTI})
	return err
}

func detachProgram(group, program int) error {
	_, err := bpf(unix.BPF_PROG_DETACH, &attachment{uint32(group), uint32(program), unix.BPF_CGROUP_DEVICE, 0})
	return err
}

func attachedPrograms(group int) ([]uint32, error) {
	ids := make([]uint32, 64) // the most that a group can have
	attr := struct {
		group, kind uint32
		_           [2]uint32 // flags
		ids         *uint32
		count       uint32
		_           [36]byte // newer kernels write a revision here, whatever the size
	}{group: uint32(group), kind: unix.BPF_CGROUP_DEVICE, ids: &ids[0], count: uint32(len(ids))}
	if _, err := bpf(unix.BPF_PROG_QUERY, &attr); err != nil {
		return nil, err
	}
	return ids[:attr.count], nil
}

func openProgram(id uint32) (program int, name string, err error) {
	if program, err = bpf(unix.BPF_PROG_GET_FD_BY_ID, &struct{ id uint32 }{id}); err != nil {
		return -1, "", err
	}
	type programInfo struct {
		_    [64]byte
		name [unix.BPF_OBJ_NAME_LEN]byte
	}
	attr := struct {
		program, size uint32
		info          *programInfo
	}{uint32(program), uint32(unsafe.Sizeof(programInfo{})), new(programInfo)}
	if _, err := bpf(unix.BPF_OBJ_GET_INFO_BY_FD, &attr); err != nil {
		_ = unix.Close(program)
		return -1, "", err
	}
	return program, unix.ByteSliceToString(attr.info.name[:]), nil
}
