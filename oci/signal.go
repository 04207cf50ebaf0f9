package oci

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"

	"github.com/cri-oci/cri-oci/internal/cgroup"
	"github.com/cri-oci/cri-oci/internal/errkind"
)

// Signal signals the first process, and is errkind.Conflict if that has ended. SIGKILL also
// thaws the container, and ends all its processes even if it has no PID namespace of its own.
func (c *Container) Signal(signal syscall.Signal) error {
	err := c.record.Process.Signal(signal)
	if signal == syscall.SIGKILL && c.cgroup != nil {
		if frozen, _ := c.cgroup.Frozen(); frozen || !c.record.OwnsPIDs {
			if err := c.cgroup.Kill(); err != nil {
				return err
			}
		}
	}
	if errors.Is(err, os.ErrProcessDone) {
		return errNotRunning
	}
	return err
}

// SignalAll signals every process in the container, also after the first has ended.
func (c *Container) SignalAll(signal syscall.Signal) error {
	if c.cgroup == nil {
		return nil
	}
	return signalGroup(c.cgroup, signal)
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
	if err != nil {
		return err
	}
	return signalGroup(group, signal)
}

func signalGroup(group *cgroup.Group, signal syscall.Signal) error {
	if signal == syscall.SIGKILL {
		return group.Kill()
	}
	return group.Signal(signal)
}
