package keeper

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/oci"
	"github.com/cri-oci/cri-oci/sandbox/internal/keeper/internal/wire"
)

// Streams says how a container's standard streams are to behave.
type Streams struct {
	Terminal  bool // oci makes a terminal, so there is nothing to make here
	Stdin     bool // attached clients may send input
	StdinOnce bool // the input ends when the first such client's does
}

// Stdio is a container's streams between their making and [Client.Watch].
type Stdio struct {
	oci.Stdio // the container's ends, for oci's Create

	streams Streams
	ours    wire.Files
}

// streamMode lets any user reopen a stream through /dev/stdout and its like, in any user
// namespace. The folder keeps everybody from reaching one by name.
const streamMode = 0o666

// NewStdio makes the streams of the process that will be watched as id. It needs no word with the
// keeper. The caller closes the result, after Watch or instead of it, and in the end calls Forget.
func (c *Client) NewStdio(id string, streams Streams) (*Stdio, error) {
	if err := wire.CheckID(id); err != nil {
		return nil, err
	}
	s := &Stdio{streams: streams, ours: wire.Files{}}
	if streams.Terminal {
		return s, nil
	}
	var err error
	if s.Stdout, err = s.makeFIFO(c.dir, id, wire.Stdout); err == nil {
		s.Stderr, err = s.makeFIFO(c.dir, id, wire.Stderr)
	}
	if err == nil && streams.Stdin && streams.StdinOnce {
		s.Stdin, err = s.makeInputPipe()
	} else if err == nil && streams.Stdin {
		s.Stdin, err = s.makeFIFO(c.dir, id, wire.Stdin)
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// Close closes this process's copies of the container's ends, and whatever Watch did not take.
func (s *Stdio) Close() {
	for _, file := range []*os.File{s.Stdin, s.Stdout, s.Stderr} {
		_ = file.Close() // a nil file only returns an error
	}
	s.ours.Close()
}

// makeFIFO returns the container's end, which is open for both reading and writing. That is what
// keeps a stream alive with nobody at the other end: output gets no SIGPIPE, and input no EOF.
func (s *Stdio) makeFIFO(dir wire.Dir, id string, role wire.Role) (*os.File, error) {
	path := dir.FIFO(id, role)
	if err := unix.Mkfifo(path, streamMode); err != nil && !errors.Is(err, unix.EEXIST) {
		return nil, &os.PathError{Op: "make the FIFO", Path: path, Err: err}
	}
	fd, err := unix.Open(path, unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, &os.PathError{Op: "open", Path: path, Err: err}
	}
	theirs := os.NewFile(uintptr(fd), path)
	if err := errors.Join(theirs.Chmod(streamMode), openFIFO(s.ours, dir, id, role)); err != nil {
		_ = theirs.Close()
		return nil, err
	}
	return theirs, nil
}

// makeInputPipe makes an input that can end. A FIFO will not do: once its writers are gone,
// opening /dev/stdin would wait for a new one.
func (s *Stdio) makeInputPipe() (*os.File, error) {
	var ends [2]int
	if err := unix.Pipe2(ends[:], unix.O_CLOEXEC); err != nil {
		return nil, os.NewSyscallError("pipe2", err)
	}
	theirs := os.NewFile(uintptr(ends[0]), "stdin")
	s.ours[wire.Stdin] = ends[1]
	if err := errors.Join(theirs.Chmod(streamMode), unix.SetNonblock(ends[1], true)); err != nil {
		_ = theirs.Close()
		return nil, err
	}
	return theirs, nil
}

// openFIFO adds our end of a FIFO to files.
func openFIFO(files wire.Files, dir wire.Dir, id string, role wire.Role) error {
	access := unix.O_RDONLY
	if role == wire.Stdin {
		access = unix.O_RDWR // O_WRONLY fails if the container has closed its input
	}
	path := dir.FIFO(id, role)
	fd, err := unix.Open(path, access|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return &os.PathError{Op: "open", Path: path, Err: err}
	}
	files[role] = fd
	return nil
}
