package sandbox

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/nsthread"
)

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
		return errkind.Conflict.Errorf("it is not ready")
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
