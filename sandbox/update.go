package sandbox

import (
	"cmp"
	"context"
	"fmt"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/failpoint"
	"github.com/cri-oci/cri-oci/sandbox/internal/limits"
)

// UpdatePod records the pod's new resources and overhead, and tells the plugins. Nil keeps the old.
func (n *Node) UpdatePod(ctx context.Context, id string, resources, overhead *specs.LinuxResources) error {
	p, err := n.findPod(id)
	if err != nil {
		return err
	}
	if err = n.plugins.AdmitPodUpdate(ctx, p.view(), resources, overhead); err == nil {
		err = p.record.Save(func(r *podRecord) {
			r.Resources, r.Overhead = cmp.Or(resources, r.Resources), cmp.Or(overhead, r.Overhead)
		})
	}
	if err != nil {
		return fmt.Errorf("update pod %s: %w", p.view().Name, err)
	}
	n.plugins.Notify(ctx, EventUpdated, p.view(), nil)
	return nil
}

// UpdateContainer changes the limits that change sets, and leaves the others. Plugins may alter or refuse it.
func (n *Node) UpdateContainer(ctx context.Context, id string, change *specs.LinuxResources) error {
	c, err := n.findContainer(id)
	if err != nil {
		return err
	}
	if change, err = n.plugins.AdmitUpdate(ctx, c.pod.view(), c.view(), change); err == nil {
		err = n.setResources(ctx, c, change)
	}
	if err != nil {
		return fmt.Errorf("update container %s: %w", c.view().Name, err)
	}
	n.plugins.Notify(ctx, EventUpdated, c.pod.view(), c.view())
	return nil
}

// SetResources is UpdateContainer for the plugins themselves, who are not asked or told.
func (n *Node) SetResources(ctx context.Context, id string, change *specs.LinuxResources) error {
	c, err := n.findContainer(id)
	if err != nil {
		return err
	}
	if err := n.setResources(ctx, c, change); err != nil {
		return fmt.Errorf("update container %s: %w", c.view().Name, err)
	}
	return nil
}

func (n *Node) setResources(ctx context.Context, c *container, change *specs.LinuxResources) error {
	change = withoutDevices(change)
	c.updating.Lock()
	defer c.updating.Unlock()
	handle, err := n.handleOf(c)
	if err == nil {
		err = handle.Update(ctx, change)
	}
	// A kubelet may well update a container that has just exited, and there is nothing to limit.
	if err != nil && c.view().State != Exited {
		return err
	}
	if err := failpoint.Pass("container.update.record"); err != nil {
		return err
	}
	return c.record.Save(func(r *containerRecord) { r.Resources = limits.Merge(r.Resources, change) })
}

// withoutDevices leaves out the device rules, which are settled at creation and are not recorded.
func withoutDevices(resources *specs.LinuxResources) *specs.LinuxResources {
	bare := *cmp.Or(resources, &specs.LinuxResources{})
	bare.Devices = nil
	return &bare
}
