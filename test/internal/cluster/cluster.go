// Package cluster runs unmodified Kubernetes on cri-oci, or on containerd as its
// peer, without touching the machine.
//
// The control plane and a registry run in a test node. Each Kubernetes node is a
// further test node within it, joined to it by a bridge, and run by a copy of
// the calling program: the agent. Nothing has a route to the outside, and all of
// it ends with the outer node. Kubelets and kube-proxy run only behind a shield
// that keeps them from the machine's kernel settings.
package cluster

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/cri-oci/cri-oci/internal/testnode"
	"github.com/cri-oci/cri-oci/test/internal/images"
	"github.com/cri-oci/cri-oci/test/internal/registry"
)

// The control plane's place on the network between the nodes.
const (
	gateway = "10.200.0.1"
	// APIAddress is the API server's, inside the test node.
	APIAddress = gateway + ":6443"
	// RegistryAddress is that of the registry, which also stands in for every other.
	RegistryAddress = gateway + ":5000"
)

// Busybox is an image that every cluster's registry has.
const Busybox = "busybox:1"

// patience bounds each wait.
const patience = 3 * time.Minute

// A Runtime is what the kubelets talk to.
type Runtime string

const (
	CRIOCI     Runtime = "cri-oci"
	Containerd Runtime = "containerd"
)

// MarshalText and UnmarshalText make a Runtime a flag.
func (r Runtime) MarshalText() ([]byte, error) { return []byte(r), nil }

func (r *Runtime) UnmarshalText(text []byte) error {
	if *r = Runtime(text); *r != CRIOCI && *r != Containerd {
		return fmt.Errorf("the runtimes are %s and %s", CRIOCI, Containerd)
	}
	return nil
}

// A Cluster is running, and its nodes are ready.
type Cluster struct {
	Runtime  Runtime
	Dir      string // holds the credentials and the logs
	Registry *registry.Registry
	// Nodes has node1, whose kubelet takes stats from cAdvisor, as by default,
	// and node2, whose kubelet takes them from the CRI.
	Nodes []*Node

	credentials credentials
	client      *http.Client
	control     []*service
	settings    map[string]string // the machine's, from before the start
}

// Enter is testnode.Enter for a program that starts clusters. It must come first,
// because the same program is also each node's agent.
func Enter() {
	testnode.Enter()
	if socket := os.Getenv(envAgent); socket != "" {
		if err := serveAgent(socket); err != nil {
			fmt.Fprintln(os.Stderr, "cluster agent:", err)
			os.Exit(1)
		}
		os.Exit(0)
	}
}

// Start brings up a cluster. A test node has room for one at a time.
func Start(runtime Runtime) (*Cluster, error) {
	if !testnode.Inside() {
		return nil, errors.New("a cluster runs only in a test node: call cluster.Enter first")
	}
	c := &Cluster{Runtime: runtime}
	for _, step := range []func() error{c.prepare, c.startRegistry, c.startControlPlane, c.startNodes, c.awaitReady} {
		if err := step(); err != nil {
			return nil, errors.Join(fmt.Errorf("start a cluster on %s: %w\n%s", runtime, err, c.LogEnds()), c.Close())
		}
	}
	return c, nil
}

func (c *Cluster) prepare() (err error) {
	if c.settings, err = machineSettings(); err != nil {
		return err
	}
	if c.Dir, err = os.MkdirTemp(testnode.Dir(), "cluster"); err != nil {
		return err
	}
	if err := c.issueCredentials(); err != nil {
		return err
	}
	_, err = shell(`ip link add nodes type bridge; ip address add ` + gateway + `/24 dev nodes; ip link set nodes up`)
	return err
}

func (c *Cluster) startRegistry() error {
	busybox, err := images.Busybox()
	if err != nil {
		return err
	}
	listener, err := net.Listen("tcp", RegistryAddress)
	if err != nil {
		return err
	}
	c.Registry = registry.StartOn(listener)
	c.Registry.Add("library/"+Busybox, busybox)
	return nil
}

func (c *Cluster) startNodes() error {
	for number := 1; number <= nodeCount; number++ {
		n := &Node{Name: fmt.Sprint("node", number)}
		c.Nodes = append(c.Nodes, n)
		if err := n.start(NodeSpec{Number: number, Runtime: c.Runtime, Dir: c.Dir}); err != nil {
			return fmt.Errorf("%s: %w", n.Name, err)
		}
	}
	return nil
}

// awaitReady returns once a pod would be admitted, and could go to any node.
func (c *Cluster) awaitReady() error {
	return Await(func() error {
		for _, n := range c.Nodes {
			var node struct {
				Spec   struct{ Taints []struct{ Key string } }
				Status struct{ Conditions Conditions }
			}
			if err := c.Get("/api/v1/nodes/"+n.Name, &node); err != nil {
				return err
			}
			if !node.Status.Conditions.True("Ready") || len(node.Spec.Taints) > 0 {
				return fmt.Errorf("%s is not ready: %+v", n.Name, node)
			}
		}
		return c.Get("/api/v1/namespaces/default/serviceaccounts/default", &struct{}{})
	})
}

// Close ends the cluster with all its pods. It is an error if one of the
// machine's settings that Kubernetes likes to write has changed meanwhile.
func (c *Cluster) Close() error {
	var errs []error
	for _, n := range c.Nodes {
		errs = append(errs, n.close())
	}
	for _, s := range slices.Backward(c.control) {
		s.kill()
	}
	if c.Registry != nil {
		c.Registry.Close()
	}
	_, err := shell(`[ ! -e /sys/class/net/nodes ] || ip link delete nodes`)
	return errors.Join(append(errs, err, os.RemoveAll(c.Dir), checkUnchanged(c.settings))...)
}

// LogEnds returns the end of each program's log.
func (c *Cluster) LogEnds() (text string) {
	logs, _ := filepath.Glob(c.Dir + "/*.log") // the pattern is well formed
	for _, log := range logs {
		data, _ := os.ReadFile(log) // one that cannot be read is shown empty
		text += fmt.Sprintf("== %s\n%s", filepath.Base(log), data[max(0, len(data)-2<<10):])
	}
	return text
}

// Await repeats check until it returns nil, or for too long.
func Await(check func() error) error {
	for deadline := time.Now().Add(patience); ; time.Sleep(250 * time.Millisecond) {
		err := check()
		if err == nil {
			return nil
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("after %s: %w", patience, err)
		}
	}
}
