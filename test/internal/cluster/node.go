package cluster

import (
	"errors"
	"fmt"
	"net"
	"net/rpc"
	"os"
	"os/exec"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/testnode"
)

// A Node is a Kubernetes node, which is reached through its agent.
type Node struct {
	Name  string
	owner *exec.Cmd // of the nested test node
	agent *rpc.Client
}

func (n *Node) start(spec NodeSpec) error {
	// An abstract socket would not reach into another network namespace.
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: spec.Dir + "/" + n.Name + ".sock"})
	if err != nil {
		return err
	}
	defer listener.Close()
	owner := testnode.Nested()
	owner.Env, owner.Stderr = append(owner.Env, envAgent+"="+listener.Addr().String()), os.Stderr
	if err := errors.Join(listener.SetDeadline(time.Now().Add(patience)), owner.Start()); err != nil {
		return err
	}
	conn, err := listener.AcceptUnix()
	if err != nil {
		return err
	}
	n.owner, n.agent = owner, rpc.NewClient(conn)
	pid, err := peer(conn)
	if err != nil {
		return err
	}
	_, err = shell(fmt.Sprintf(`ip link add %s type veth peer name eth0 netns %d; ip link set %[1]s master nodes up`, n.Name, pid))
	if err != nil {
		return err
	}
	return n.agent.Call("Agent.Start", spec, nil)
}

// peer returns the process at the other end, by its number in our PID namespace.
func peer(conn *net.UnixConn) (pid int32, err error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return 0, err
	}
	var credentials *unix.Ucred
	controlErr := raw.Control(func(fd uintptr) {
		credentials, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED)
	})
	if err := errors.Join(controlErr, err); err != nil {
		return 0, err
	}
	return credentials.Pid, nil
}

// Shell runs a script on the node, where crictl talks to the node's runtime.
func (n *Node) Shell(script string) (printed string, err error) {
	err = n.agent.Call("Agent.Shell", script, &printed)
	return printed, err
}

// RestartRuntime kills the runtime's daemon, and returns when a new one answers.
func (n *Node) RestartRuntime() error { return n.agent.Call("Agent.RestartRuntime", true, nil) }

// RestartKubelet kills the kubelet, and starts one with these further lines of
// configuration.
func (n *Node) RestartKubelet(config string) error {
	return n.agent.Call("Agent.RestartKubelet", config, nil)
}

// PullDirectlyFrom exempts a registry from being replaced by the cluster's.
func (n *Node) PullDirectlyFrom(host string) error {
	return n.agent.Call("Agent.PullDirectlyFrom", host, nil)
}

func (n *Node) close() error {
	if n.agent == nil {
		return nil
	}
	// The kernel would remove the link only some time after the node has ended.
	_, err := shell(fmt.Sprintf(`[ ! -e /sys/class/net/%s ] || ip link delete %[1]s`, n.Name))
	return errors.Join(err, n.agent.Close(), n.owner.Wait())
}
