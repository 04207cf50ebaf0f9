package oci

import (
	"context"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/oci/internal/rdt"
)

// Update changes the resources that are given, and keeps the others.
func (c *Container) Update(ctx context.Context, resources *specs.LinuxResources) error {
	if err := c.expect(specs.StateCreated, specs.StateRunning, StatePaused); err != nil {
		return err
	}
	if resources != nil && len(resources.Devices) > 0 {
		resources = withDefaultDevices(resources)
	}
	return c.cgroup.Update(ctx, resources)
}

// UpdateSchemata changes the cache and memory bandwidth of the container's Intel RDT
// group, for all containers that share it. An empty schema stays as it is.
func (c *Container) UpdateSchemata(l3Cache, memoryBandwidth string) error {
	spec, err := c.Spec()
	if err != nil {
		return err
	}
	if spec.Linux == nil || spec.Linux.IntelRdt == nil {
		return errkind.Invalid.Errorf("the container was created without linux.intelRdt")
	}
	change := specs.LinuxIntelRdt{ClosID: spec.Linux.IntelRdt.ClosID, L3CacheSchema: l3Cache, MemBwSchema: memoryBandwidth}
	return rdt.Update(c.id, &change)
}
