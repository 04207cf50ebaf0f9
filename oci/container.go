package oci

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/cgroup"
	"github.com/cri-oci/cri-oci/internal/errkind"
)

// StatePaused is the state of a frozen container.
const StatePaused specs.ContainerState = "paused"

// Container is a handle. It holds no descriptor, but for a terminal that was not taken yet.
type Container struct {
	runtime *Runtime
	id, dir string
	record  record
	cgroup  *cgroup.Group

	spec     atomic.Pointer[specs.Spec] // nil until it is needed, in a container that was loaded
	terminal atomic.Pointer[os.File]
	execs    execGroups
}

// Load opens a container, in whatever state. An ID that no container has is errkind.NotFound.
func (r *Runtime) Load(id string) (*Container, error) {
	if err := checkID(id); err != nil {
		return nil, err
	}
	dir := filepath.Join(r.root, id)
	rec, err := readRecord(dir)
	if err != nil {
		return nil, err
	}
	c := &Container{runtime: r, id: id, dir: dir, record: rec}
	if rec.CgroupsPath != "" {
		if c.cgroup, err = r.cgroups.Group(rec.Driver, rec.CgroupsPath); err != nil {
			return nil, err
		}
	}
	return c, nil
}

// ID returns the container's ID.
func (c *Container) ID() string { return c.id }

// Created returns when its creation began.
func (c *Container) Created() time.Time { return c.record.Created }

// Spec returns the configuration that it was created with, which must not be changed.
func (c *Container) Spec() (*specs.Spec, error) {
	if spec := c.spec.Load(); spec != nil {
		return spec, nil
	}
	// Encoding may have made the copy larger than the file that passed the limit.
	spec, err := readSpec(filepath.Join(c.dir, configFile), 8*maxConfigSize)
	if err != nil {
		return nil, err
	}
	restoreEnv(spec.Process, c.record.RawEnv)
	if err := c.runtime.shareProfile(spec.Linux); err != nil {
		return nil, err
	}
	c.spec.Store(spec)
	return spec, nil
}

// Process returns its first process, whose PID is 0 if creation did not get that far.
func (c *Container) Process() Process { return c.record.Process }

// Cgroup returns its control group, or nil if creation did not get as far as naming one.
func (c *Container) Cgroup() *cgroup.Group { return c.cgroup }

// TakeTerminal hands over the master of the terminal that Create made, once. Else it returns nil.
func (c *Container) TakeTerminal() *os.File { return c.terminal.Swap(nil) }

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
	for _, state := range states {
		if status == state {
			return nil
		}
	}
	if status == specs.StateStopped {
		return errNotRunning
	}
	return errkind.Conflict.Errorf("the container is %s", status)
}

// errNotRunning has the words that engines look for.
var errNotRunning = errkind.Conflict.Mark(errors.New("container not running"))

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
	switch {
	case c.cgroup == nil:
		return nil
	case signal == syscall.SIGKILL:
		return c.cgroup.Kill()
	}
	return c.cgroup.Signal(signal)
}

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
