package keeper

import (
	"context"
	"errors"
	"io"
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/sandbox/internal/keeper/internal/wire"
)

// Attach connects a client to the process, beside any others. Each stream may be nil, and a
// terminal's output all goes to stdout. It returns when the process has ended and its output has
// been written, when ctx ends, or when stdin does. But with StdinOnce and no terminal, the end of
// stdin is passed on to the process instead, and the output goes on.
//
// A client never slows the process down: one that falls 16 MiB behind gets errkind.Exhausted.
// A Read or Write that is blocked when Attach returns is left to end when the caller closes its stream.
func (p *Process) Attach(ctx context.Context, stdin io.Reader, stdout, stderr io.Writer) error {
	if _, ended := p.Exit(); ended {
		return errkind.Conflict.Errorf("process %s has ended", p.record.ID)
	}
	ctx, finish := context.WithCancelCause(ctx)
	defer finish(nil)
	// Output first, so that the answer to the first input is not missed.
	output, err := p.subscribe(ctx)
	if err != nil {
		return err
	}
	behind := newBacklog()
	go func() {
		if err := p.receiveOutput(ctx, output, behind); err != nil {
			finish(err)
		}
	}()
	go func() { finish(behind.writeTo(ctx, stdout, stderr)) }()
	if stdin != nil && p.record.Stdin {
		go func() {
			if outputGoesOn := p.sendInput(ctx, stdin); !outputGoesOn {
				finish(errDetached)
			}
		}()
	}
	<-ctx.Done()
	if err := context.Cause(ctx); !errors.Is(err, errDetached) {
		return err
	}
	return nil
}

// errDetached is the good end of an attachment.
var errDetached = errors.New("detached")

// subscribe returns a pipe that brings the process's output from now on.
func (p *Process) subscribe(ctx context.Context) (*os.File, error) {
	var ends [2]int
	if err := unix.Pipe2(ends[:], unix.O_CLOEXEC|unix.O_NONBLOCK); err != nil {
		return nil, os.NewSyscallError("pipe2", err)
	}
	ours, theirs := os.NewFile(uintptr(ends[0]), "attach"), wire.Files{wire.Output: ends[1]}
	defer theirs.Close()
	if _, err := p.client.call(ctx, wire.Message{Op: wire.Attach, ID: p.record.ID, Files: theirs}); err != nil {
		_ = ours.Close()
		return nil, err
	}
	return ours, nil
}

// receiveOutput empties the keeper's pipe as fast as it fills, and subscribes again if the keeper dies.
func (p *Process) receiveOutput(ctx context.Context, pipe *os.File, behind *backlog) error {
	for {
		err := behind.readFrom(ctx, pipe)
		if !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF) {
			return err
		}
		if pipe, err = p.subscribe(ctx); err != nil {
			return err
		}
	}
}

// sendInput writes to our own copy of the input, so the keeper has no part in it.
func (p *Process) sendInput(ctx context.Context, stdin io.Reader) (outputGoesOn bool) {
	files, err := p.copyFiles()
	if err != nil {
		return false
	}
	input, isTerminal := files.Take(wire.Terminal), true
	if input == nil {
		input, isTerminal = files.Take(wire.Stdin), false
	}
	files.Close()
	if input == nil { // an earlier client has ended the input
		return true
	}
	endInput := sync.OnceFunc(func() {
		_ = input.Close()
		if p.record.StdinOnce && !isTerminal {
			p.closeStdin()
		}
	})
	// A client that is cut off may leave the copy blocked on either side.
	defer context.AfterFunc(ctx, endInput)()
	_, err = io.Copy(input, struct{ io.Reader }{stdin})
	endInput()
	_, refused := errors.AsType[*os.PathError](err) // the process is ending, and has more to say
	return refused || p.record.StdinOnce && !isTerminal
}

// closeStdin closes both copies of the input, which the process sees as its end.
func (p *Process) closeStdin() {
	p.mu.Lock()
	p.files.Drop(wire.Stdin)
	p.mu.Unlock()
	// This fails only if the process has been forgotten, or the client closed.
	_, _ = p.client.call(p.client.life, wire.Message{Op: wire.CloseStdin, ID: p.record.ID})
}

func (p *Process) copyFiles() (wire.Files, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.files.Copy()
}

// Resize sets the size of the process's terminal. It is errkind.Conflict if there is none.
func (p *Process) Resize(width, height uint16) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	master, ok := p.files[wire.Terminal]
	if !ok {
		return errkind.Conflict.Errorf("process %s has no terminal", p.record.ID)
	}
	return os.NewSyscallError("resize the terminal", unix.IoctlSetWinsize(master, unix.TIOCSWINSZ, &unix.Winsize{Col: width, Row: height}))
}
