package oci

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"sync"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// StatePaused is the state of a frozen container.
const StatePaused specs.ContainerState = "paused"

// State returns the container's state, as the kernel has it now.
func (c *Container) State() (specs.State, error) {
	status, err := c.status()
	state := c.stateAs(status)
	if status == specs.StateStopped {
		state.Pid = 0
	}
	return state, err
}

func (c *Container) stateAs(status specs.ContainerState) specs.State {
	return specs.State{
		Version: specs.Version, ID: c.id, Status: status,
		Pid: c.record.Process.PID, Bundle: c.record.Bundle, Annotations: c.record.Annotations,
	}
}

func (c *Container) status() (specs.ContainerState, error) {
	if c.record.Process.PID == 0 && c.record.Creator.Alive() {
		return specs.StateCreating, nil
	}
	stat, err := c.record.Process.stat()
	if errors.Is(err, os.ErrProcessDone) || stat.ended {
		return specs.StateStopped, nil
	}
	if err != nil {
		return "", err
	}
	switch frozen, err := c.cgroup.Frozen(); {
	case err != nil && !errors.Is(err, errkind.NotFound):
		return "", err
	case frozen:
		return StatePaused, nil
	case stat.executed:
		return specs.StateRunning, nil
	}
	return specs.StateCreated, nil
}

// expect refuses to go on unless the container is in one of the states.
func (c *Container) expect(states ...specs.ContainerState) error {
	status, err := c.status()
	if err != nil {
		return err
	}
	if slices.Contains(states, status) {
		return nil
	}
	if status == specs.StateStopped {
		return errNotRunning
	}
	return errkind.Conflict.Errorf("the container is %s", status)
}

// errNotRunning has the words that engines look for.
var errNotRunning = errkind.Conflict.Errorf("container not running")

// lock keeps other starts and deletes, of any process, off the container. It is errkind.NotFound
// if the container is gone, even if another has taken its ID. Unlocking can be repeated.
func (c *Container) lock() (unlock func(), err error) {
	gone := errkind.NotFound.Errorf("container %s does not exist", c.id)
	dir, err := unix.Open(c.dir, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, gone
	}
	if err != nil {
		return nil, fmt.Errorf("lock %s: %w", c.dir, err)
	}
	unlock = sync.OnceFunc(func() { _ = unix.Close(dir) })
	for err = unix.EINTR; errors.Is(err, unix.EINTR); {
		err = unix.Flock(dir, unix.LOCK_EX)
	}
	if err == nil {
		var now record
		if now, err = readRecord(c.dir); errors.Is(err, errTorn) {
			err = nil // Load has warned of it.
		}
		if err == nil && !now.Created.Equal(c.record.Created) {
			err = gone
		}
	}
	if err != nil {
		unlock()
		return nil, err
	}
	return unlock, nil
}
