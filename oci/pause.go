package oci

import (
	"context"
	"fmt"

	"github.com/opencontainers/runtime-spec/specs-go"
)

// Pause stops all the container's processes, execs included.
func (c *Container) Pause(context.Context) error {
	if err := c.expect(specs.StateCreated, specs.StateRunning); err != nil {
		return err
	}
	return c.cgroup.Freeze()
}

// Resume lets a paused container run again.
func (c *Container) Resume(context.Context) error {
	if err := c.expect(StatePaused); err != nil {
		return fmt.Errorf("container not paused: %w", err)
	}
	return c.cgroup.Thaw()
}
