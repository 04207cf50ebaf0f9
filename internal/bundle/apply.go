package bundle

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/bundle/profile"
	"github.com/cri-oci/cri-oci/internal/rlimit"
	"github.com/cri-oci/cri-oci/oci"
)

// Apply reads a running container's bundle again, and gives the container the cgroup limits and
// the resource limits that it now has. Its device rules and all else stay as they were created.
func Apply(ctx context.Context, c *oci.Container) error {
	state, err := c.State()
	if err != nil {
		return err
	}
	b, err := Load(state.Bundle, profile.Name(state.Annotations[profileAnnotation]))
	if err != nil {
		return err
	}
	if err := oci.Validate(b.Spec); err != nil {
		return err
	}
	var resources specs.LinuxResources
	if b.Spec.Linux != nil && b.Spec.Linux.Resources != nil {
		resources = *b.Spec.Linux.Resources
	}
	resources.Devices = nil
	if err := c.Update(ctx, &resources); err != nil {
		return err
	}
	if b.Spec.Process == nil || len(b.Spec.Process.Rlimits) == 0 {
		return nil
	}
	// prlimit(2) takes no pidfd. A frozen process neither ends and gives its ID to a stranger,
	// nor forks a child that the list would miss.
	return whilePaused(ctx, c, func() error { return setRlimits(c, b.Spec.Process.Rlimits) })
}

func setRlimits(c *oci.Container, limits []specs.POSIXRlimit) error {
	pids, err := c.PIDs()
	for _, pid := range pids {
		for _, limit := range limits {
			err := unix.Prlimit(pid, slices.Index(rlimit.Names, limit.Type), &unix.Rlimit{Cur: limit.Soft, Max: limit.Hard}, nil)
			if err != nil && !errors.Is(err, unix.ESRCH) { // SIGKILL ends even a frozen process
				return fmt.Errorf("the cgroup's limits are set, but %s of process %d is not: %w", limit.Type, pid, err)
			}
		}
	}
	return err
}

// whilePaused runs do with the container frozen, and leaves it paused only if it was before.
func whilePaused(ctx context.Context, c *oci.Container, do func() error) error {
	state, err := c.State()
	if err != nil {
		return err
	}
	if state.Status == oci.StatePaused {
		return do()
	}
	if err := c.Pause(ctx); err != nil {
		return err
	}
	return errors.Join(do(), c.Resume(context.WithoutCancel(ctx)))
}
