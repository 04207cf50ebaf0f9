package sandbox

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"

	specs "github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/nsthread"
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

// Dial connects to a TCP port on the pod's loopback device, by IPv4 or else by IPv6.
func (n *Node) Dial(ctx context.Context, podID string, port uint16) (*net.TCPConn, error) {
	pod, err := n.Pod(podID)
	if err != nil {
		return nil, err
	}
	var conn *net.TCPConn
	err = inNetworkOf(pod, func() error {
		var dialer net.Dialer
		dial := func(address netip.Addr) (err error) {
			conn, err = dialer.DialTCP(ctx, "tcp", netip.AddrPort{}, netip.AddrPortFrom(address, port))
			return err
		}
		err := dial(netip.AddrFrom4([4]byte{127, 0, 0, 1}))
		if err != nil && dial(netip.IPv6Loopback()) == nil {
			return nil
		}
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("connect to port %d of pod %s: %w", port, pod.Name, err)
	}
	return conn, nil
}

// inNetworkOf runs f on a thread in the pod's network namespace.
func inNetworkOf(pod *Pod, f func() error) error {
	if !pod.Ready {
		return errkind.Conflict.Mark(errors.New("it is not ready"))
	}
	if pod.HostNetwork {
		return f()
	}
	namespace, err := os.Open(pod.namespacePath(specs.NetworkNamespace))
	if err != nil {
		return err
	}
	defer namespace.Close()
	return nsthread.Do(func() error {
		if err := unix.Setns(int(namespace.Fd()), unix.CLONE_NEWNET); err != nil {
			return os.NewSyscallError("enter its network namespace", err)
		}
		return f()
	})
}
