package stream

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"strings"
	"syscall"

	"google.golang.org/protobuf/proto"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"
	"k8s.io/cri-streaming/pkg/streaming/remotecommand"
	utilexec "k8s.io/utils/exec"

	"github.com/cri-oci/cri-oci/sandbox"
)

// sessions connects a client's streams to the node. Each method returns when its session ends.
type sessions struct{ node *sandbox.Node }

// Exec lets the command outlive its client, as people who start a long job over a poor connection
// expect. It gets the end of its input, or the hang-up of its terminal.
func (s sessions) Exec(client context.Context, id string, args []string, in io.Reader, out, errOut io.WriteCloser, tty bool, resize <-chan remotecommand.TerminalSize) error {
	ctx, cancel := context.WithCancel(context.WithoutCancel(client))
	defer cancel()
	connected := streams(ctx, in, out, errOut, tty, resize)
	connected.Gone = client.Done()
	code, err := s.node.Exec(ctx, id, args, connected)
	if err == nil && code != 0 {
		return utilexec.CodeExitError{Err: fmt.Errorf("%s exited with code %d", args[0], code), Code: code}
	}
	return err
}

// onlyWatching marks the container's ID in an attach that has no input. Over WebSocket the library
// gives such a session an empty input all the same, whose end would close a stdin-once container's.
const onlyWatching = "/watch"

// GetAttach returns the URL for attaching to a container.
func (s *Server) GetAttach(request *runtimeapi.AttachRequest) (*runtimeapi.AttachResponse, error) {
	if !request.GetStdin() {
		request = proto.CloneOf(request)
		request.ContainerId += onlyWatching
	}
	return s.Server.GetAttach(request)
}

func (s sessions) Attach(ctx context.Context, id string, in io.Reader, out, errOut io.WriteCloser, tty bool, resize <-chan remotecommand.TerminalSize) error {
	id, watching := strings.CutSuffix(id, onlyWatching)
	if watching {
		in = nil
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	err := s.node.Attach(ctx, id, streams(ctx, in, out, errOut, tty, resize))
	if ctx.Err() != nil {
		return nil // the client has left, which is how one detaches
	}
	return err
}

// streams passes window sizes on until ctx ends.
func streams(ctx context.Context, in io.Reader, out, errOut io.Writer, tty bool, resize <-chan remotecommand.TerminalSize) sandbox.Streams {
	connected := sandbox.Streams{Stdin: in, Stdout: out, Stderr: errOut, Terminal: tty}
	if resize == nil {
		return connected
	}
	sizes := make(chan sandbox.WindowSize)
	connected.Resize = sizes
	go func() {
		defer close(sizes)
		// The library closes the channel when the request ends.
		for size := range resize {
			select {
			case sizes <- sandbox.WindowSize{Width: size.Width, Height: size.Height}:
			case <-ctx.Done():
			}
		}
	}()
	return connected
}

// PortForward passes the end of the client's data on, and lasts until the pod has answered it all.
func (s sessions) PortForward(ctx context.Context, podID string, port int32, client io.ReadWriteCloser) error {
	if port < 1 || port > math.MaxUint16 {
		return fmt.Errorf("port %d is outside 1 to %d", port, math.MaxUint16)
	}
	server, err := s.node.Dial(ctx, podID, uint16(port))
	if err != nil {
		return err
	}
	defer server.Close()
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	go func() {
		// A server that stops reading may still answer, so this direction decides nothing.
		_, _ = io.Copy(server, client)
		_ = server.CloseWrite()
	}()
	// kubectl gives up all its ports on one error, and a server's reset is only the end of one connection.
	if _, err := io.Copy(client, server); err != nil && ctx.Err() == nil && !errors.Is(err, syscall.ECONNRESET) {
		return fmt.Errorf("forward port %d: %w", port, err)
	}
	return nil
}
