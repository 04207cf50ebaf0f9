package launch

import (
	"errors"
	"io"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"github.com/cri-oci/cri-oci/oci"
)

const (
	// maxBacklog is the most that a pipe can hold unless its size is raised by root.
	maxBacklog = 1 << 20
	// endOfText is what Ctrl-D sends.
	endOfText = 4
)

// A relay copies between the command's standard streams and a process in the foreground.
type relay struct {
	input   *os.File
	outputs []output
	theirs  []*os.File // the process's ends of the pipes
	master  *os.File
	restore func() // gives the command's terminal its mode back
	copying sync.WaitGroup
}

type output struct{ from, to *os.File }

func (r *relay) openPipes(stdio *oci.Stdio) (err error) {
	if unlessNull(os.Stdin) != nil {
		if r.input, stdio.Stdin, err = r.pipe(1); err != nil {
			return err
		}
	}
	var stdout, stderr *os.File
	if stdout, stdio.Stdout, err = r.pipe(0); err != nil {
		return err
	}
	if stderr, stdio.Stderr, err = r.pipe(0); err != nil {
		return err
	}
	r.outputs = []output{{stdout, os.Stdout}, {stderr, os.Stderr}}
	return nil
}

// pipe returns a pipe's end for this process, by its index in pipe(2), and the
// other one, which blocks as programs expect.
func (r *relay) pipe(end int) (ours, theirs *os.File, err error) {
	var fds [2]int
	if err := unix.Pipe2(fds[:], unix.O_CLOEXEC); err != nil {
		return nil, nil, os.NewSyscallError("pipe", err)
	}
	err = unix.SetNonblock(fds[end], true)
	ours, theirs = os.NewFile(uintptr(fds[end]), "pipe"), os.NewFile(uintptr(fds[1-end]), "pipe")
	r.theirs = append(r.theirs, theirs)
	return ours, theirs, err
}

func (r *relay) start(master *os.File) error {
	for _, file := range r.theirs {
		_ = file.Close() // Nothing was written through it.
	}
	if master != nil {
		if err := r.useTerminal(master); err != nil {
			return err
		}
	}
	if r.input != nil {
		go r.copyInput()
	}
	for _, o := range r.outputs {
		r.copying.Go(o.copy)
	}
	return nil
}

func (r *relay) useTerminal(master *os.File) error {
	defer master.Close()
	// Only a file that is non-blocking when it is made obeys deadlines.
	if err := control(master, func(fd int) error {
		own, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
		if err == nil {
			err = unix.SetNonblock(own, true)
			r.master = os.NewFile(uintptr(own), "terminal")
		}
		return err
	}); err != nil {
		return err
	}
	r.input, r.outputs = r.master, []output{{r.master, os.Stdout}}
	r.resize()
	if term.IsTerminal(unix.Stdin) {
		// Keys such as Ctrl-C are for the container's terminal to interpret.
		mode, err := term.MakeRaw(unix.Stdin)
		if err != nil {
			return err
		}
		r.restore = func() { _ = term.Restore(unix.Stdin, mode) } // The terminal may have hung up.
	}
	return nil
}

// resize gives the process's terminal the size of the command's, and reports
// whether the process has one.
func (r *relay) resize() bool {
	if r.master == nil {
		return false
	}
	for _, fd := range []int{unix.Stdin, unix.Stdout, unix.Stderr} {
		if size, err := unix.IoctlGetWinsize(fd, unix.TIOCGWINSZ); err == nil && size.Row > 0 {
			_ = control(r.master, func(fd int) error { return unix.IoctlSetWinsize(fd, unix.TIOCSWINSZ, size) }) // It may be closed.
			break
		}
	}
	return true
}

// copyInput ends in silence when the process stops reading.
func (r *relay) copyInput() {
	_, _ = io.Copy(r.input, os.Stdin)
	if r.master != nil {
		_, _ = r.master.Write([]byte{endOfText})
		return
	}
	_ = r.input.Close()
}

// copy runs until either side ends, or until finish sets a deadline. It then
// passes on what has been written, and waits for no process in the background.
func (o output) copy() {
	defer o.from.Close() // If nobody reads our output, the process gets SIGPIPE.
	buffer := make([]byte, 32<<10)
	// The wrappers keep the copy to plain reads and writes, which obey the deadline.
	_, err := io.CopyBuffer(struct{ io.Writer }{o.to}, struct{ io.Reader }{o.from}, buffer)
	if !errors.Is(err, os.ErrDeadlineExceeded) {
		return
	}
	_ = control(o.from, func(fd int) error { // An error is the end of the output.
		for left := maxBacklog; left > 0; {
			n, err := unix.Read(fd, buffer)
			if n <= 0 {
				return err
			}
			if _, err := o.to.Write(buffer[:n]); err != nil {
				return err
			}
			left -= n
		}
		return nil
	})
}

// finish returns once the output so far has been passed on. It can be repeated.
func (r *relay) finish() {
	for _, o := range r.outputs {
		_ = o.from.SetReadDeadline(time.Now()) // It may be closed already.
	}
	r.copying.Wait()
	if r.restore != nil {
		r.restore()
		r.restore = nil
	}
}
