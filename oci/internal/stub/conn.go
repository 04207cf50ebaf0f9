package stub

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// conn is the driver's end of a stub's socket. Waiting on it blocks no thread.
type conn struct {
	file *os.File
	raw  syscall.RawConn
}

func newConn(fd int) (*conn, error) {
	if err := unix.SetNonblock(fd, true); err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	file := os.NewFile(uintptr(fd), "stub socket")
	raw, err := file.SyscallConn()
	return &conn{file, raw}, err
}

// newPair returns both ends of a new socket.
func newPair() (*conn, *os.File, error) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, nil, fmt.Errorf("create the stub's socket: %w", err)
	}
	theirs := os.NewFile(uintptr(fds[1]), "stub socket")
	ours, err := newConn(fds[0])
	if err != nil {
		return nil, nil, errors.Join(err, theirs.Close())
	}
	return ours, theirs, nil
}

// watch makes every wait on the socket end when ctx does, until the result is called.
func (c *conn) watch(ctx context.Context) (stop func() bool) {
	return context.AfterFunc(ctx, func() { _ = c.file.SetDeadline(time.Unix(1, 0)) })
}

// exchange sends a batch and waits for its answer.
func (c *conn) exchange(ctx context.Context, b *Batch) (Outcome, error) {
	defer b.Release()
	wire, first, err := b.encode()
	if err != nil {
		return Outcome{}, err
	}
	defer c.watch(ctx)()
	// A stub that fails early hangs up, and has still said why.
	if err := c.send(wire, b.imports); err != nil && !gone(err) {
		return Outcome{}, explain(ctx, err)
	}
	var outcome Outcome
	for {
		r, file, err := c.receive()
		switch {
		case err != nil:
			outcome.Close()
			return Outcome{}, explain(ctx, err)
		case r.kind == replyFile && b.onExport != nil:
			if err := errors.Join(b.onExport(file), file.Close()); err != nil {
				return Outcome{}, err
			}
		case r.kind == replyFile:
			outcome.Files = append(outcome.Files, file)
		case r.kind == replyDone:
			outcome.Value = int(r.result)
			return outcome, nil
		default:
			outcome.Close()
			failure := r.failure()
			if index := int(r.kind-first) / callSize; index < len(b.names) {
				failure.Step = b.names[index]
			}
			return Outcome{}, failure
		}
	}
}

// awaitExec waits for the end of file that a successful execve causes.
func (c *conn) awaitExec(ctx context.Context, exported func(*os.File) error) error {
	defer c.watch(ctx)()
	for {
		r, file, err := c.receive()
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return explain(ctx, err)
		case r.kind != replyFile:
			return r.failure()
		}
		if err := errors.Join(exported(file), file.Close()); err != nil {
			return err
		}
	}
}

func (r reply) failure() *Error { return &Error{Number: int(r.number), Errno: unix.Errno(-r.result)} }

func explain(ctx context.Context, err error) error {
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded) && ctx.Err() != nil:
		return context.Cause(ctx)
	case gone(err):
		return ErrGone
	}
	return err
}

func (c *conn) send(wire []byte, files []*os.File) error {
	if _, err := c.file.Write(wire); err != nil || len(files) == 0 {
		return err
	}
	fds := make([]int, len(files))
	for i, file := range files {
		fds[i] = int(file.Fd())
	}
	defer runtime.KeepAlive(files)
	var sendErr error
	err := c.raw.Write(func(fd uintptr) bool {
		sendErr = unix.Sendmsg(int(fd), []byte{0}, unix.UnixRights(fds...), nil, unix.MSG_NOSIGNAL)
		return !errors.Is(sendErr, unix.EAGAIN)
	})
	return errors.Join(err, sendErr)
}

// receive reads one reply, and the file that comes with a reply of that kind.
func (c *conn) receive() (r reply, file *os.File, err error) {
	control := make([]byte, unix.CmsgSpace(4))
	var n, controlSize int
	waitErr := c.raw.Read(func(fd uintptr) bool {
		n, controlSize, _, _, err = unix.Recvmsg(int(fd), Bytes(&r), control, unix.MSG_CMSG_CLOEXEC)
		return !errors.Is(err, unix.EAGAIN)
	})
	switch {
	case waitErr != nil:
		return r, nil, waitErr
	case err != nil:
		return r, nil, err
	case n < replySize:
		return r, nil, io.EOF
	case r.kind != replyFile:
		return r, nil, nil
	}
	messages, err := unix.ParseSocketControlMessage(control[:controlSize])
	if err != nil || len(messages) != 1 {
		return r, nil, errors.New("a descriptor from the stub was lost: this process may have too many open files")
	}
	fds, err := unix.ParseUnixRights(&messages[0])
	if err != nil {
		return r, nil, err
	}
	return r, os.NewFile(uintptr(fds[0]), "descriptor from the stub"), nil
}
