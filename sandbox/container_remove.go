package sandbox

import (
	"context"
	"fmt"
	"os"

	"github.com/cri-oci/cri-oci/internal/failpoint"
)

// RemoveContainer kills and removes a container. An unknown container is no error.
func (n *Node) RemoveContainer(ctx context.Context, id string) error {
	c, err := n.findContainer(id)
	if err != nil {
		return unlessGone(err)
	}
	ctx, cancel := forTeardown(ctx)
	defer cancel()
	if err := n.removeContainer(ctx, c); err != nil {
		return fmt.Errorf("remove container %s: %w", c.view().Name, err)
	}
	return nil
}

func (n *Node) removeContainer(ctx context.Context, c *container) error {
	if err := n.kill(ctx, c); err != nil {
		return err
	}
	if err := c.turn.Acquire(ctx, 1); err != nil {
		return err
	}
	defer c.turn.Release(1)
	if c.removed {
		return nil
	}
	if err := n.destroy(ctx, c); err != nil {
		return err
	}
	c.removed = true
	n.dropContainer(c)
	n.announce(ctx, EventRemoved, c)
	return nil
}

// destroy is a container's teardown. It needs nothing but the ID. The caller has the turn, or
// the only reference.
func (n *Node) destroy(ctx context.Context, c *container) error {
	if err := n.release(ctx, c); err != nil {
		return err
	}
	return runSteps(ctx, []step{
		// Before the rest: what is left without a record is swept, so the container is either whole or gone.
		{"container.remove.record", func(context.Context) error { return c.record.Remove() }},
		{"container.remove.watch", func(ctx context.Context) error { return n.keeper.Forget(ctx, c.id) }},
		{"container.remove.root", func(context.Context) error { return n.images.RemoveRoot(c.id) }},
		{"container.remove.folder", func(context.Context) error { return os.RemoveAll(n.bundleDir(c.id)) }},
	})
}

// release ends the container's processes, removes its cgroup and runs its poststop hooks. Its
// files stay. The caller has the turn, or the only reference.
func (n *Node) release(ctx context.Context, c *container) error {
	if c.released {
		return nil
	}
	if err := failpoint.Pass("container.release"); err != nil {
		return err
	}
	handle, err := n.handleOf(c)
	if err := unlessGone(err); err != nil {
		return err
	}
	if handle != nil {
		if err := handle.Delete(ctx); err != nil {
			return err
		}
	}
	c.released = true
	c.handle.Store(nil)
	n.debts.Paid(n.releaseOf(c))
	return nil
}

func (n *Node) releaseInTurn(ctx context.Context, c *container) error {
	if err := c.turn.Acquire(ctx, 1); err != nil {
		return err
	}
	defer c.turn.Release(1)
	return n.release(ctx, c)
}
