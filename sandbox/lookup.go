package sandbox

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/oci"
	"github.com/cri-oci/cri-oci/sandbox/internal/limits"
)

// Pod returns one pod.
func (n *Node) Pod(id string) (*Pod, error) {
	p, err := n.findPod(id)
	if err != nil {
		return nil, err
	}
	return p.view(), nil
}

// Pods returns all pods, in no order.
func (n *Node) Pods() []*Pod {
	n.mu.RLock()
	defer n.mu.RUnlock()
	pods := make([]*Pod, 0, len(n.pods))
	for _, p := range n.pods {
		if p.listed.Load() {
			pods = append(pods, p.view())
		}
	}
	return pods
}

// Container returns one container.
func (n *Node) Container(id string) (*Container, error) {
	c, err := n.findContainer(id)
	if err != nil {
		return nil, err
	}
	return c.view(), nil
}

// Containers returns all containers, in no order.
func (n *Node) Containers() []*Container {
	n.mu.RLock()
	defer n.mu.RUnlock()
	return views(n.containers)
}

// ContainersOf returns the containers of the pod with exactly that ID, in no order.
func (n *Node) ContainersOf(podID string) []*Container {
	n.mu.RLock()
	defer n.mu.RUnlock()
	if p := n.pods[podID]; p != nil {
		return views(p.containers)
	}
	return nil
}

func views(containers map[string]*container) []*Container {
	all := make([]*Container, 0, len(containers))
	for _, c := range containers {
		all = append(all, c.view())
	}
	return all
}

// Spec reads the container's config.json, and puts in the resources that it has now. A reboot loses it.
func (n *Node) Spec(id string) (*specs.Spec, error) {
	c, err := n.Container(id)
	if err != nil {
		return nil, err
	}
	bundle, err := oci.LoadBundle(n.bundleDir(c.ID))
	if err == nil && (bundle.Spec.Linux == nil || bundle.Spec.Process == nil) {
		err = errors.New("it is incomplete")
	}
	if err != nil {
		return nil, fmt.Errorf("read the spec of container %s: %w", c.Name, err)
	}
	bundle.Spec.Linux.Resources = limits.Merge(bundle.Spec.Linux.Resources, c.Resources)
	return bundle.Spec, nil
}

func (n *Node) findPod(id string) (*pod, error) {
	n.mu.RLock()
	defer n.mu.RUnlock()
	p, err := find(n.pods, "pod", id)
	if err == nil && !p.listed.Load() {
		return nil, errkind.NotFound.Errorf("pod %s does not exist", id)
	}
	return p, err
}

func (n *Node) findContainer(id string) (*container, error) {
	n.mu.RLock()
	defer n.mu.RUnlock()
	return find(n.containers, "container", id)
}

func (n *Node) findRunning(id string) (*container, error) {
	c, err := n.findContainer(id)
	if err != nil {
		return nil, err
	}
	if view := c.view(); view.State != Running {
		return nil, errkind.Conflict.Errorf("container %s is %s, not running", view.Name, view.State)
	}
	return c, nil
}

// unlessGone makes an operation succeed on what does not exist.
func unlessGone(err error) error {
	if errors.Is(err, errkind.NotFound) {
		return nil
	}
	return err
}

func (n *Node) containersOf(p *pod) []*container {
	n.mu.RLock()
	defer n.mu.RUnlock()
	return slices.Collect(maps.Values(p.containers))
}
