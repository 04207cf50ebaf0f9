package sandbox

import (
	"context"
	"fmt"
	"io"

	"github.com/cri-oci/cri-oci/sandbox/internal/keeper"
)

// Streams connects a client to a process. Any of them may be nil.
type Streams struct {
	Stdin          io.Reader
	Stdout, Stderr io.Writer
	// Terminal gives an exec a terminal, whose output all goes to Stdout.
	Terminal bool
	Resize   <-chan WindowSize
	// Gone is closed when the client has left, which hangs an exec's terminal up.
	Gone <-chan struct{}
}

// WindowSize is a terminal's size in characters.
type WindowSize struct{ Width, Height uint16 }

// followResizes applies the client's window sizes until ctx ends. They come from a window that
// may outlast the terminal, so failures mean nothing.
func (s Streams) followResizes(ctx context.Context, resize func(width, height uint16) error) {
	for s.Resize != nil {
		select {
		case size, open := <-s.Resize:
			if !open {
				return
			}
			_ = resize(size.Width, size.Height)
		case <-ctx.Done():
			return
		}
	}
}

// Attach connects streams to a running container until it exits, the client leaves or ctx ends.
func (n *Node) Attach(ctx context.Context, id string, streams Streams) error {
	return n.withProcess(id, "attach to", func(process *keeper.Process) error {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		go streams.followResizes(ctx, process.Resize)
		return process.Attach(ctx, streams.Stdin, streams.Stdout, streams.Stderr)
	})
}

// ReopenLog makes a running container's output go to a new file at its log path.
func (n *Node) ReopenLog(ctx context.Context, id string) error {
	return n.withProcess(id, "reopen the log of", func(process *keeper.Process) error { return process.ReopenLog(ctx) })
}

func (n *Node) withProcess(id, action string, use func(*keeper.Process) error) error {
	c, err := n.findRunning(id)
	if err != nil {
		return err
	}
	err = errKilled
	if process := n.keeper.Process(c.id); process != nil {
		err = use(process)
	}
	if err != nil {
		return fmt.Errorf("%s container %s: %w", action, c.view().Name, err)
	}
	return nil
}
