package oci

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"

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

// SignalExec signals all processes that stem from the same exec as the process pid.
func (c *Container) SignalExec(pid int, signal syscall.Signal) error {
	if _, err := c.FindProcess(pid); err != nil {
		return err
	}
	groups, err := os.ReadFile(fmt.Sprintf("/proc/%d/cgroup", pid))
	if err != nil {
		return err
	}
	_, rest, found := strings.Cut(string(groups), c.cgroup.Path()+"/"+execGroupPrefix)
	if !found {
		return errkind.NotFound.Errorf("process %d stems from no exec", pid)
	}
	group, err := c.cgroup.Child(execGroupPrefix + rest[:strings.IndexAny(rest, "/\n")])
	switch {
	case err != nil:
		return err
	case signal == syscall.SIGKILL:
		return group.Kill()
	}
	return group.Signal(signal)
}
