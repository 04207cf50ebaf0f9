package oci_test

import (
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"
)

// answer acts as a seccomp agent: it makes the next call that is reported on listener fail.
func answer(t *testing.T, listener int, with unix.Errno) {
	t.Helper()
	ioctl := func(request uintptr, argument unsafe.Pointer) {
		errno := unix.EINTR
		for errno == unix.EINTR {
			_, _, errno = unix.Syscall(unix.SYS_IOCTL, uintptr(listener), request, uintptr(argument))
		}
		if errno != 0 {
			t.Fatalf("ioctl %#x: %v", request, errno)
		}
	}
	var notification struct { // struct seccomp_notif
		id uint64
		_  [72]byte
	}
	ioctl(unix.SECCOMP_IOCTL_NOTIF_RECV, unsafe.Pointer(&notification))
	response := struct { // struct seccomp_notif_resp
		id, _    uint64
		error, _ int32
	}{id: notification.id, error: -int32(with)}
	ioctl(unix.SECCOMP_IOCTL_NOTIF_SEND, unsafe.Pointer(&response))
}
