package wire

import (
	"encoding/binary"
	"fmt"
	"io"
)

// Output for an attached client goes through a pipe, in frames: a byte for the kind, four for the
// length, and the data. A pipe that ends before an EndFrame means that the keeper went away.

// FrameKind says what a frame holds.
type FrameKind byte

// The kinds of frame.
const (
	EndFrame FrameKind = iota // the process has ended, and all its output was sent
	StdoutFrame
	StderrFrame
)

// MaxFrame is the most data that a frame holds.
const MaxFrame = 64 << 10

// WriteFrame writes one frame.
func WriteFrame(w io.Writer, kind FrameKind, data []byte) error {
	if _, err := w.Write(binary.LittleEndian.AppendUint32([]byte{byte(kind)}, uint32(len(data)))); err != nil || len(data) == 0 {
		return err
	}
	_, err := w.Write(data)
	return err
}

// ReadFrame reads one frame into a new slice.
func ReadFrame(r io.Reader) (FrameKind, []byte, error) {
	var head [5]byte
	if _, err := io.ReadFull(r, head[:]); err != nil {
		return 0, nil, err
	}
	kind, size := FrameKind(head[0]), binary.LittleEndian.Uint32(head[1:])
	if kind > StderrFrame || size > MaxFrame {
		return 0, nil, fmt.Errorf("a frame of kind %d and %d bytes is malformed", kind, size)
	}
	data := make([]byte, size)
	_, err := io.ReadFull(r, data)
	return kind, data, err
}
