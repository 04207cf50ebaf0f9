package stub

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/pidfd"
)

// Name is the stub's name in a process listing.
const Name = "cri-oci-stub"

// Stub is the driver's end of one stub process. It is not safe for concurrent use.
// A stub ends with the first call that fails.
type Stub struct {
	conn    *conn
	pid     int
	process *os.File // a pidfd
}

// Outcome is what a batch gave back.
type Outcome struct {
	Value int
	Files []*os.File // what it exported, in order; the caller closes them
}

// Error is the failure of one call.
type Error struct {
	Step   string // the call's name, if the batch is at hand
	Number int
	Errno  unix.Errno
}

func (e *Error) Error() string {
	if e.Step == "" {
		return fmt.Sprintf("system call %d: %v", e.Number, e.Errno)
	}
	return fmt.Sprintf("%s: %v", e.Step, e.Errno)
}

func (e *Error) Unwrap() error { return e.Errno }

// ErrGone means that the stub ended with no word of why.
var ErrGone = errors.New("the process was killed while it was being set up")

// PID returns the stub's process ID.
func (s *Stub) PID() int { return s.pid }

// Run has the stub make the batch's calls, and waits for them.
func (s *Stub) Run(ctx context.Context, b *Batch) (Outcome, error) {
	b.answer()
	return s.Load(ctx, b)
}

// Load is [Stub.Run] for a batch that answers by itself, as it does when it parks, holds or supervises.
func (s *Stub) Load(ctx context.Context, b *Batch) (Outcome, error) {
	return s.conn.exchange(ctx, b)
}

// Refork runs the batch, then replaces the stub with a copy of itself that has the same parent.
// Only a new process enters the PID and time namespaces that the old one has joined.
func (s *Stub) Refork(ctx context.Context, b *Batch) error {
	args, _ := b.cloneArgs(unix.CLONE_PARENT, 0)
	b.fork("fork into the container", args, func(clone Step) {
		clone.storeIn(b.answer())
		b.exit()
	})
	outcome, err := s.Load(ctx, b)
	if err != nil {
		return err
	}
	s.reap()
	return s.track(outcome.Value)
}

// track opens a pidfd. It is known to be the stub's, and not that of a process that took
// over its number, once the stub has answered another batch.
func (s *Stub) track(pid int) (err error) {
	s.pid = pid
	if s.process, err = pidfd.Open(pid); errors.Is(err, os.ErrProcessDone) {
		return ErrGone
	}
	return err
}

// Resume lets a batch go on after [Batch.AwaitResume], and waits until it has called execve.
// Each descriptor that it exports meanwhile is lent to exported.
func (s *Stub) Resume(ctx context.Context, exported func(*os.File) error) error {
	if _, err := s.conn.file.Write([]byte{0}); err != nil {
		return ErrGone
	}
	return s.conn.awaitExec(ctx, exported)
}

// Release is [Stub.Resume] for a batch in [Batch.AwaitRelease], from any process.
// The gate's socket is the file name in the folder dir.
func Release(ctx context.Context, dir, name string, exported func(*os.File) error) error {
	c, err := dial(dir, name)
	if err != nil {
		return err
	}
	defer c.file.Close()
	return c.awaitExec(ctx, exported)
}

// Detach lets go of the stub. It exits, unless it is parked or held at a gate.
func (s *Stub) Detach() {
	closeAll(s.conn.file, s.process)
	s.process = nil
}

// Kill ends the stub, or what it has become. After Detach it does nothing.
func (s *Stub) Kill() {
	if s.process != nil {
		_ = pidfd.Signal(s.process, unix.SIGKILL) // it may have ended by itself
		s.reap()
	}
	s.Detach()
}

// reap collects an ending stub if it is this process's child, and drops its pidfd.
func (s *Stub) reap() {
	pidfd.Reap(s.process)
	closeAll(s.process)
	s.process = nil
}

func closeAll(files ...*os.File) {
	for _, file := range files {
		_ = file.Close() // nothing is buffered, and a nil file is fine
	}
}

// Close closes the files.
func (o Outcome) Close() { closeAll(o.Files...) }

// gone reports whether err only says that the other end of the socket has closed.
func gone(err error) bool {
	return errors.Is(err, io.EOF) || errors.Is(err, unix.EPIPE) || errors.Is(err, unix.ECONNRESET)
}
