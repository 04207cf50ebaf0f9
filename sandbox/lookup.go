package sandbox

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	specs "github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/errkind"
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

// AttachedPodIDs names every pod whose network the node will release itself, also those that are
// being made. One whose record was lost is not among them, even while it is swept.
func (n *Node) AttachedPodIDs() []string {
	n.mu.RLock()
	defer n.mu.RUnlock()
	var ids []string
	for id, p := range n.pods {
		if p.record.Get().Attachment != nil {
			ids = append(ids, id)
		}
	}
	return ids
}

// leavingWith returns the pods that are being stopped and whose network still forwards a host port.
func (n *Node) leavingWith(port Port) (leaving []*pod) {
	if port.HostPort == 0 {
		return nil
	}
	same := func(other Port) bool { return other.HostPort == port.HostPort && other.Protocol == port.Protocol }
	n.mu.RLock()
	defer n.mu.RUnlock()
	for _, p := range n.pods {
		if r := p.record.Get(); r.Attachment != nil && p.doomed.Err() != nil && slices.ContainsFunc(r.Ports, same) {
			leaving = append(leaving, p)
		}
	}
	return leaving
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
	var spec specs.Spec
	data, err := os.ReadFile(filepath.Join(n.bundleDir(c.ID), "config.json"))
	if err == nil {
		err = json.Unmarshal(data, &spec)
	}
	if err == nil && (spec.Linux == nil || spec.Process == nil) {
		err = errors.New("it is incomplete")
	}
	if err != nil {
		return nil, fmt.Errorf("read the spec of container %s: %w", c.Name, err)
	}
	spec.Linux.Resources = limits.Merge(spec.Linux.Resources, c.Resources)
	return &spec, nil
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

func find[T any](all map[string]*T, kind, prefix string) (*T, error) {
	if prefix == "" {
		return nil, errkind.Invalid.Errorf("the %s ID is empty", kind)
	}
	found := all[prefix]
	if len(prefix) < idLength {
		for id, object := range all {
			if !strings.HasPrefix(id, prefix) {
				continue
			}
			if found != nil {
				return nil, errkind.Invalid.Errorf("more than one %s has an ID that begins with %s", kind, prefix)
			}
			found = object
		}
	}
	if found == nil {
		return nil, errkind.NotFound.Errorf("%s %s does not exist", kind, prefix)
	}
	return found, nil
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
