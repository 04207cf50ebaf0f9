// Package hookio gives a hook standard streams that it cannot use to hang or swell its runner.
package hookio

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// keptOutput is how much of the end of a hook's output goes into an error.
	keptOutput = 4096
	// lastWords is how long output is read after the hook has ended. A child that it left behind
	// may hold the pipe open for ever.
	lastWords = 50 * time.Millisecond
)

// Streams are the ends that a hook gets.
type Streams struct {
	Input  *os.File // a file and not a pipe, so a hook need not read it
	Output *os.File

	reader *os.File
	tail   chan []byte
}

// New returns streams that hold input. Finish must be called.
func New(input []byte) (*Streams, error) {
	fd, err := unix.MemfdCreate("state", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("create the hook's input: %w", err)
	}
	s := &Streams{Input: os.NewFile(uintptr(fd), "state"), tail: make(chan []byte, 1)}
	if _, err = s.Input.WriteAt(input, 0); err == nil {
		s.reader, s.Output, err = os.Pipe()
	}
	if err != nil {
		return nil, errors.Join(err, s.Input.Close())
	}
	go func() { s.tail <- readTail(s.reader) }()
	return s, nil
}

func readTail(r io.Reader) (tail []byte) {
	chunk := make([]byte, keptOutput)
	for {
		n, err := r.Read(chunk)
		tail = append(tail, chunk[:n]...)
		tail = tail[max(0, len(tail)-keptOutput):]
		if err != nil {
			return tail
		}
	}
}

// Finish closes the streams, and returns the end of the output on one line.
func (s *Streams) Finish() string {
	_, _ = s.Input.Close(), s.Output.Close()
	defer s.reader.Close()
	_ = s.reader.SetReadDeadline(time.Now().Add(lastWords)) // a pipe always takes one
	tail := <-s.tail
	// On a busy machine the deadline can pass before the reader has had its turn.
	if raw, err := s.reader.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			rest := make([]byte, 16*keptOutput)
			n, _ := unix.Read(int(fd), rest)
			tail = append(tail, rest[:max(n, 0)]...)
		})
	}
	return strings.Join(strings.Fields(strings.ToValidUTF8(string(tail[max(0, len(tail)-keptOutput):]), "?")), " ")
}
