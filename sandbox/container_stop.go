package sandbox

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/failpoint"
)

// StopContainer sends the stop signal, and kills the container if it has not exited after grace.
// An unknown container is no error.
func (n *Node) StopContainer(ctx context.Context, id string, grace time.Duration) error {
	c, err := n.findContainer(id)
	if err != nil {
		return unlessGone(err)
	}
	if grace > 0 && c.view().State == Running {
		err = n.askToStop(ctx, c, grace)
	}
	if err == nil {
		err = n.kill(ctx, c)
	}
	if err != nil {
		return fmt.Errorf("stop container %s: %w", c.view().Name, err)
	}
	return nil
}

// askToStop signals only once, since many programs take a second signal as an order to hurry.
func (n *Node) askToStop(ctx context.Context, c *container, grace time.Duration) error {
	if err := failpoint.Pass("container.stop.signal"); err != nil {
		return err
	}
	if !c.asked.Swap(true) {
		if err := n.signal(c, cmp.Or(c.view().StopSignal, syscall.SIGTERM)); err != nil {
			c.asked.Store(false)
			return err
		}
	}
	select {
	case <-c.exited:
	case <-time.After(grace):
	case <-ctx.Done():
		return ctx.Err()
	}
	return nil
}

// kill returns once the container's exit has been published.
func (n *Node) kill(ctx context.Context, c *container) error {
	if c.view().State != Exited {
		if err := failpoint.Pass("container.stop.kill"); err != nil {
			return err
		}
		c.doom()
		if err := n.signal(c, syscall.SIGKILL); err != nil {
			return err
		}
	}
	select {
	case <-c.exited:
		return nil
	case <-ctx.Done():
		return fmt.Errorf("it was killed, and has not ended yet: %w", ctx.Err())
	}
}

// signal takes a container that has just ended for one that got the signal.
func (n *Node) signal(c *container, signal syscall.Signal) error {
	handle, err := n.handleOf(c)
	if err == nil {
		err = handle.Signal(signal)
	}
	if errors.Is(err, errkind.Conflict) {
		return nil
	}
	return unlessGone(err)
}
