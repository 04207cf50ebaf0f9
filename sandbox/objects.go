package sandbox

import (
	"context"
	"math"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"github.com/cri-oci/cri-oci/internal/cgroup"
	"github.com/cri-oci/cri-oci/network"
	"github.com/cri-oci/cri-oci/oci"
	"github.com/cri-oci/cri-oci/sandbox/internal/record"
)

// podRecord is what is stored of a pod.
type podRecord struct {
	Pod
	// Boot is the ID of the boot in which the pod was made.
	Boot string `json:"boot"`
	// Unfinished marks a pod whose RunPod has not succeeded. Recovery removes it.
	Unfinished bool `json:"unfinished,omitempty"`
	// Attachment is set for as long as the network is owed a Detach.
	Attachment *network.Attachment `json:"attachment,omitempty"`
}

// containerRecord is what is stored of a container.
type containerRecord struct {
	Container
	Driver cgroup.Driver `json:"driver,omitempty"`
}

// pod is a pod's record with what the daemon needs to work on it.
type pod struct {
	id     string
	record *record.Cell[podRecord]
	listed atomic.Bool
	cpu    meter

	// doomed ends when the pod is to stop, and with it the creations of its containers.
	doomed context.Context
	doom   context.CancelFunc

	// gate is held with weight 1 to create a container, and whole to stop or remove the pod.
	gate *semaphore.Weighted
	// These three are guarded by the whole gate.
	told    toldPlugins
	stopped bool
	removed bool

	containers map[string]*container // guarded by Node.mu
}

const wholeGate = math.MaxInt32

func (n *Node) newPod(r *podRecord) *pod {
	p := &pod{id: r.ID, record: n.podRecords.Cell(r.ID, r), gate: semaphore.NewWeighted(wholeGate), containers: map[string]*container{}}
	p.doomed, p.doom = context.WithCancel(context.Background())
	return p
}

func (p *pod) view() *Pod { return &p.record.Get().Pod }

// container is a container's record with what the daemon needs to work on it.
type container struct {
	id     string
	pod    *pod // nil for one that is only swept
	record *record.Cell[containerRecord]
	handle atomic.Pointer[oci.Container] // see Node.handleOf
	cpu    meter

	// updating keeps the cgroup and the record in step. Plugins update a container whatever holds its turn.
	updating sync.Mutex

	// doomed ends when the container is to be killed, and with it a start that hangs.
	doomed context.Context
	doom   context.CancelFunc
	asked  atomic.Bool   // it has been sent its stop signal
	exited chan struct{} // closed once its exit has been published

	// turn is held to start the container, to handle its exit, and to remove it.
	turn *semaphore.Weighted
	// These two are guarded by turn.
	released bool // the executor holds nothing for it
	removed  bool
}

// containerKey is a container's name on the whole node.
type containerKey struct {
	podID string
	name  ContainerName
}

func (n *Node) newContainer(p *pod, r *containerRecord) *container {
	c := &container{id: r.ID, pod: p, record: n.containerRecords.Cell(r.ID, r), exited: make(chan struct{}), turn: semaphore.NewWeighted(1)}
	c.doomed, c.doom = context.WithCancel(context.Background())
	return c
}

func (c *container) view() *Container { return &c.record.Get().Container }

func (c *container) key() containerKey { return containerKey{c.pod.id, c.view().Name} }

// handleOf returns the executor's handle. It is loaded at its first use, which a restart does not wait for.
func (n *Node) handleOf(c *container) (*oci.Container, error) {
	if handle := c.handle.Load(); handle != nil {
		return handle, nil
	}
	handle, err := n.executor.Load(c.id)
	if err != nil {
		return nil, err
	}
	if !c.handle.CompareAndSwap(nil, handle) {
		return n.handleOf(c)
	}
	return handle, nil
}

// addPod enters a pod, which stays out of sight until it is listed.
func (n *Node) addPod(p *pod) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.pods[p.id] = p
}

func (n *Node) dropPod(p *pod) {
	n.podNames.Release(p.view().Name, p.id)
	n.mu.Lock()
	defer n.mu.Unlock()
	delete(n.pods, p.id)
}

func (n *Node) addContainer(c *container) {
	n.containerNames.Take(c.key(), c.id)
	n.mu.Lock()
	defer n.mu.Unlock()
	n.containers[c.id], c.pod.containers[c.id] = c, c
}

func (n *Node) dropContainer(c *container) {
	n.containerNames.Release(c.key(), c.id)
	n.mu.Lock()
	defer n.mu.Unlock()
	delete(n.containers, c.id)
	delete(c.pod.containers, c.id)
}
