// Package relay connects an exec's pipes or terminal to a client.
//
// A relay ends with the exec's first process, and passes on all that this wrote. A child that
// stays behind neither holds the client nor dies of a closed pipe: its output is thrown away.
package relay

import (
	"context"
	"errors"
	"io"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// maxBuffered is the most that a pipe or terminal can hold, so all that an ended process can have left in it.
	maxBuffered = 1 << 20
	// discardPause keeps output that nobody reads from using the daemon's CPU.
	discardPause = 20 * time.Millisecond
	// endOfInput is what a terminal in its default settings takes for the end of the input.
	endOfInput = "\x04"
)

type buffer = [32 << 10]byte

var buffers = sync.Pool{New: func() any { return new(buffer) }}

// Relay is the daemon's side of one exec's streams. Its zero value has none. Close it in any case.
type Relay struct {
	theirs   []*os.File // the process's ends, until it has them
	input    *os.File
	outputs  []*os.File // each is closed by the goroutine that reads it
	terminal *os.File
	passed   chan struct{} // each output sends on it when it has no more for the client
}

// pipe returns a pipe's ends. Only ours, at that index, does not block.
func (r *Relay) pipe(index int) (ours, theirs *os.File, err error) {
	var ends [2]int
	if err := unix.Pipe2(ends[:], unix.O_CLOEXEC); err != nil {
		return nil, nil, os.NewSyscallError("pipe2", err)
	}
	_ = unix.SetNonblock(ends[index], true) // It cannot fail on a new pipe.
	theirs = os.NewFile(uintptr(ends[1-index]), "pipe")
	r.theirs = append(r.theirs, theirs)
	return os.NewFile(uintptr(ends[index]), "pipe"), theirs, nil
}

// Input returns the process's end of a pipe that brings it what from has, or nil if from is.
func (r *Relay) Input(from io.Reader) (*os.File, error) {
	if from == nil {
		return nil, nil //nolint:nilnil // No stream is a valid stream.
	}
	ours, theirs, err := r.pipe(1)
	if err != nil {
		return nil, err
	}
	r.input = ours
	go func() {
		_, _ = io.Copy(ours, struct{ io.Reader }{from})
		_ = ours.Close()
	}()
	return theirs, nil
}

// Output returns the process's end of a pipe that leads to to, or nil if to is.
func (r *Relay) Output(to io.Writer) (*os.File, error) {
	if to == nil {
		return nil, nil //nolint:nilnil // No stream is a valid stream.
	}
	ours, theirs, err := r.pipe(0)
	if err != nil {
		return nil, err
	}
	r.read(ours, to)
	return theirs, nil
}

// Terminal connects a copy of a terminal's master. Either stream may be nil.
func (r *Relay) Terminal(master *os.File, from io.Reader, to io.Writer) error {
	fd, err := unix.FcntlInt(master.Fd(), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return os.NewSyscallError("copy the terminal", err)
	}
	_ = unix.SetNonblock(fd, true) // It cannot fail on an open descriptor.
	terminal := os.NewFile(uintptr(fd), "terminal")
	r.terminal = terminal
	if to == nil {
		to = io.Discard
	}
	r.read(terminal, to)
	if from != nil {
		go func() {
			_, _ = io.Copy(terminal, struct{ io.Reader }{from})
			_, _ = terminal.WriteString(endOfInput)
		}()
	}
	return nil
}

// Resize sets the size of the terminal.
func (r *Relay) Resize(width, height uint16) error {
	return control(r.terminal, func(fd int) error {
		return unix.IoctlSetWinsize(fd, unix.TIOCSWINSZ, &unix.Winsize{Col: width, Row: height})
	})
}

// HangUp closes the terminal, so that its session gets SIGHUP.
func (r *Relay) HangUp() { _ = r.terminal.Close() }

// HandedOver closes this process's copies of the exec's ends.
func (r *Relay) HandedOver() {
	for _, file := range r.theirs {
		_ = file.Close()
	}
	r.theirs = nil
}

// Drain is called once the process has ended. It returns when the client has what that wrote.
func (r *Relay) Drain(ctx context.Context) error {
	r.interrupt()
	for range r.outputs {
		select {
		case <-r.passed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	r.outputs = nil
	return nil
}

// Close ends the input and hangs the terminal up. A read of the client's input stays blocked until the client ends it.
func (r *Relay) Close() {
	r.HandedOver()
	r.interrupt()
	_, _ = r.input.Close(), r.terminal.Close() // A nil file only returns an error.
}

func (r *Relay) interrupt() {
	for _, output := range r.outputs {
		_ = output.SetReadDeadline(time.Unix(1, 0))
	}
}

func (r *Relay) read(output *os.File, to io.Writer) {
	if r.passed == nil {
		r.passed = make(chan struct{}, 2)
	}
	r.outputs = append(r.outputs, output)
	passed, isTerminal := r.passed, output == r.terminal
	go func() {
		buf, _ := buffers.Get().(*buffer)
		defer buffers.Put(buf)
		open := pass(output, to, buf[:])
		passed <- struct{}{}
		if open {
			discard(output, buf[:])
		}
		// A process may close its terminal and run on, and closing the master would hang it up.
		if !isTerminal {
			_ = output.Close()
		}
	}()
}

// pass copies until the output ends, the client fails, or a deadline says that the process has
// ended. It reports whether anybody can still write.
func pass(output *os.File, to io.Writer, buf []byte) (open bool) {
	for {
		n, err := output.Read(buf)
		if errors.Is(err, os.ErrDeadlineExceeded) {
			return passBuffered(output, to, buf)
		}
		if err != nil {
			return false
		}
		if _, err := to.Write(buf[:n]); err != nil {
			return true
		}
	}
}

func passBuffered(output *os.File, to io.Writer, buf []byte) (open bool) {
	for total := 0; total < maxBuffered; {
		var n int
		err := control(output, func(fd int) (err error) {
			n, err = unix.Read(fd, buf)
			return err
		})
		if n <= 0 {
			return errors.Is(err, unix.EAGAIN)
		}
		if _, err := to.Write(buf[:n]); err != nil {
			break
		}
		total += n
	}
	return true
}

func discard(output *os.File, buf []byte) {
	for {
		_ = output.SetReadDeadline(time.Time{})
		if _, err := output.Read(buf); err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
			return
		}
		time.Sleep(discardPause)
	}
}

func control(file *os.File, use func(fd int) error) error {
	raw, err := file.SyscallConn()
	if err != nil {
		return err
	}
	var failure error
	if err := raw.Control(func(fd uintptr) { failure = use(int(fd)) }); err != nil {
		return err
	}
	return failure
}
