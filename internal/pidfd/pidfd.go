// Package pidfd signals and waits for processes through descriptors, which no other process
// can come to stand for, as it can for a process ID.
package pidfd

import (
	"context"
	"errors"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// Open returns a pidfd, or [os.ErrProcessDone] if no process has that ID.
func Open(pid int) (*os.File, error) {
	fd, err := unix.PidfdOpen(pid, 0)
	switch {
	// The last two mean that the number now belongs to a thread, or to a process being reaped.
	case errors.Is(err, unix.ESRCH), errors.Is(err, unix.EINVAL), errors.Is(err, unix.ENOENT):
		return nil, os.ErrProcessDone
	case err != nil:
		return nil, os.NewSyscallError("pidfd_open", err)
	}
	return os.NewFile(uintptr(fd), "pidfd"), nil
}

// Signal sends a signal, or returns [os.ErrProcessDone].
func Signal(process *os.File, signal syscall.Signal) error {
	err := unix.PidfdSendSignal(int(process.Fd()), signal, nil, 0)
	if errors.Is(err, unix.ESRCH) {
		return os.ErrProcessDone
	}
	return os.NewSyscallError("pidfd_send_signal", err)
}

// Ended reports whether the process and all its threads have ended.
func Ended(process *os.File) bool { return readable(process.Fd()) }

func readable(fd uintptr) bool {
	for {
		n, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 0)
		if !errors.Is(err, unix.EINTR) {
			return n > 0
		}
	}
}

// Wait returns once the process has ended. It reaps nothing and blocks no thread.
func Wait(ctx context.Context, process *os.File) error {
	// Go polls only a descriptor that is non-blocking when it is wrapped.
	fd, err := unix.FcntlInt(process.Fd(), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return os.NewSyscallError("fcntl", err)
	}
	if err := unix.SetNonblock(fd, true); err != nil {
		return errors.Join(err, unix.Close(fd))
	}
	polled := os.NewFile(uintptr(fd), "pidfd")
	defer polled.Close()
	raw, err := polled.SyscallConn()
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { _ = polled.SetDeadline(time.Unix(1, 0)) })()
	if err = raw.Read(readable); errors.Is(err, os.ErrDeadlineExceeded) {
		return context.Cause(ctx)
	}
	return err
}

// Reap waits for the process and collects it if it is a child of this one, and else returns at once.
func Reap(process *os.File) {
	for errors.Is(unix.Waitid(unix.P_PIDFD, int(process.Fd()), nil, unix.WEXITED, nil), unix.EINTR) {
	}
}
