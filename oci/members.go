package oci

import (
	"errors"
	"slices"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// PIDs returns the IDs that the container's processes have on the host, in order.
func (c *Container) PIDs() ([]int, error) {
	if c.cgroup == nil {
		return nil, nil
	}
	pids, err := c.cgroup.PIDs()
	if errors.Is(err, errkind.NotFound) {
		return nil, nil // systemd removes a scope as soon as it is empty
	}
	return pids, err
}

// FindProcess returns the process that has the ID pid on the host, if it is the container's.
func (c *Container) FindProcess(pid int) (Process, error) {
	// It is named first, so that the ID cannot pass to a stranger after the check.
	stat, gone := statProcess(pid)
	pids, err := c.PIDs()
	if err == nil && (gone != nil || !slices.Contains(pids, pid)) {
		err = errkind.NotFound.Errorf("the container has no process %d", pid)
	}
	return stat.Process, err
}
