package keeper

import (
	"context"
	"io"
	"os"
	"sync"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/sandbox/internal/keeper/internal/wire"
)

const (
	maxBacklog = 16 << 20
	frameCost  = 64 // what a frame takes up beside its data
)

// backlog is the output that an attached client has yet to take.
type backlog struct {
	filled chan struct{} // holds a token if frames may have been added

	mu     sync.Mutex // guards what follows
	frames []frame
	size   int
}

type frame struct {
	kind wire.FrameKind
	data []byte
}

func newBacklog() *backlog { return &backlog{filled: make(chan struct{}, 1)} }

// readFrom adds frames up to the last one, and closes pipe. It never waits for the client.
func (b *backlog) readFrom(ctx context.Context, pipe *os.File) error {
	defer pipe.Close()
	defer context.AfterFunc(ctx, func() { _ = pipe.Close() })()
	for {
		kind, data, err := wire.ReadFrame(pipe)
		if err != nil {
			return err
		}
		if !b.push(frame{kind, data}) {
			return errkind.Exhausted.Errorf("the attached client fell more than %d MiB behind the output", maxBacklog>>20)
		}
		if kind == wire.EndFrame {
			return nil
		}
	}
}

// writeTo passes frames on, and returns errDetached after the last one.
func (b *backlog) writeTo(ctx context.Context, stdout, stderr io.Writer) error {
	writers := [...]io.Writer{wire.StdoutFrame: stdout, wire.StderrFrame: stderr}
	for ctx.Err() == nil {
		f, ok := b.pop()
		switch {
		case !ok:
			select {
			case <-b.filled:
			case <-ctx.Done():
			}
		case f.kind == wire.EndFrame:
			return errDetached
		case writers[f.kind] != nil:
			if _, err := writers[f.kind].Write(f.data); err != nil {
				return err
			}
		}
	}
	return ctx.Err()
}

func (b *backlog) push(f frame) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.size += len(f.data) + frameCost; b.size > maxBacklog {
		return false
	}
	b.frames = append(b.frames, f)
	select {
	case b.filled <- struct{}{}:
	default:
	}
	return true
}

func (b *backlog) pop() (frame, bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.frames) == 0 {
		return frame{}, false
	}
	f := b.frames[0]
	b.frames[0], b.frames = frame{}, b.frames[1:]
	b.size -= len(f.data) + frameCost
	return f, true
}
