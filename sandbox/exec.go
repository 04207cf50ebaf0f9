package sandbox

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/environ"
	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/failpoint"
	"github.com/cri-oci/cri-oci/oci"
	"github.com/cri-oci/cri-oci/sandbox/internal/relay"
)

// Output is what a command left.
type Output struct {
	Stdout, Stderr []byte
	Code           int
}

// ExecSync is like Exec with no input. It keeps the first limit bytes of both streams together.
func (n *Node) ExecSync(ctx context.Context, id string, args []string, limit int) (Output, error) {
	var room atomic.Int64
	room.Store(int64(limit))
	stdout, stderr := &capture{room: &room}, &capture{room: &room}
	code, err := n.Exec(ctx, id, args, Streams{Stdout: stdout, Stderr: stderr})
	if err != nil {
		return Output{}, err
	}
	return Output{Stdout: stdout.kept, Stderr: stderr.kept, Code: code}, nil
}

// capture keeps what there is room for, and lets the writer go on.
type capture struct {
	room *atomic.Int64
	kept []byte
}

func (c *capture) Write(data []byte) (int, error) {
	size := int64(len(data))
	room := c.room.Add(-size) + size
	c.kept = append(c.kept, data[:max(0, min(size, room))]...)
	return len(data), nil
}

// Exec runs a command in a running container and returns its exit code. It does not wait for
// children that the command leaves behind. If ctx ends first, the command is killed with all its
// descendants, and the error wraps ctx's.
func (n *Node) Exec(ctx context.Context, id string, args []string, streams Streams) (int, error) {
	c, err := n.findRunning(id)
	if err != nil {
		return 0, err
	}
	code, err := n.exec(ctx, c, args, streams)
	if err != nil {
		if ctx.Err() != nil && !errors.Is(err, ctx.Err()) {
			err = fmt.Errorf("%w: %w", err, ctx.Err())
		}
		return 0, fmt.Errorf("exec in container %s: %w", c.view().Name, err)
	}
	return code, nil
}

func (n *Node) exec(ctx context.Context, c *container, args []string, streams Streams) (int, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var pipes relay.Relay
	defer pipes.Close()
	exec, err := n.prepareExec(ctx, c, args, streams, &pipes)
	if err != nil {
		return 0, err
	}
	defer exec.Close()
	if exec.Terminal != nil {
		if err := errors.Join(pipes.Terminal(exec.Terminal, streams.Stdin, streams.Stdout), exec.Terminal.Close()); err != nil {
			return 0, err
		}
		go streams.followResizes(ctx, pipes.Resize)
		go func() {
			select {
			case <-streams.Gone:
				pipes.HangUp()
			case <-ctx.Done():
			}
		}()
	}
	code, err := n.runExec(ctx, exec)
	if err != nil {
		ctx, cancel := forTeardown(ctx)
		defer cancel()
		return 0, errors.Join(err, unlessGone(exec.Kill(ctx)))
	}
	return code, pipes.Drain(ctx)
}

// prepareExec returns a process like the container's first, held before its program.
func (n *Node) prepareExec(ctx context.Context, c *container, args []string, streams Streams, pipes *relay.Relay) (*oci.Exec, error) {
	handle, err := n.handleOf(c)
	if err != nil {
		return nil, err
	}
	spec, err := handle.Spec()
	if err != nil {
		return nil, err
	}
	var stdio oci.Stdio
	if !streams.Terminal {
		var errs [3]error
		stdio.Stdin, errs[0] = pipes.Input(streams.Stdin)
		stdio.Stdout, errs[1] = pipes.Output(streams.Stdout)
		stdio.Stderr, errs[2] = pipes.Output(streams.Stderr)
		if err := errors.Join(errs[:]...); err != nil {
			return nil, err
		}
	}
	defer pipes.HandedOver()
	return handle.Exec(ctx, execProcess(*spec.Process, args, streams.Terminal), stdio)
}

func execProcess(process specs.Process, args []string, terminal bool) *specs.Process {
	process.Args, process.Terminal, process.ConsoleSize = args, terminal, nil
	if _, set := environ.Lookup(process.Env, "TERM"); terminal && !set {
		process.Env = append(slices.Clip(process.Env), "TERM=xterm")
	}
	return &process
}

func (n *Node) runExec(ctx context.Context, exec *oci.Exec) (int, error) {
	if err := failpoint.Pass("exec.start"); err != nil {
		return 0, err
	}
	exit, err := n.keeper.Run(ctx, exec.Process, exec.Start)
	if err == nil && exit.Unknown {
		// A made-up code could fail a probe, and so restart a healthy container.
		err = errkind.Unavailable.Errorf("the exit code was lost with the keeper")
	}
	return exit.Code, err
}
