package sandbox

import (
	"context"
	"fmt"

	"golang.org/x/sync/errgroup"

	"github.com/cri-oci/cri-oci/internal/mountpoint"
	"github.com/cri-oci/cri-oci/sandbox/internal/debt"
)

// StopPod kills the pod's containers and releases its network, namespaces and files. An unknown
// pod is no error.
func (n *Node) StopPod(ctx context.Context, id string) error {
	p, err := n.findPod(id)
	if err != nil {
		return unlessGone(err)
	}
	if err := n.stopPod(ctx, p); err != nil {
		return fmt.Errorf("stop pod %s: %w", p.view().Name, err)
	}
	return nil
}

// RemovePod stops the pod and removes it with its containers. An unknown pod is no error.
func (n *Node) RemovePod(ctx context.Context, id string) error {
	p, err := n.findPod(id)
	if err != nil {
		return unlessGone(err)
	}
	if err := n.removePod(ctx, p); err != nil {
		return fmt.Errorf("remove pod %s: %w", p.view().Name, err)
	}
	return nil
}

func (n *Node) stopPod(ctx context.Context, p *pod) error {
	return n.tearDownPod(ctx, p, n.stopOf(p), (*podTeardown).stop)
}

func (n *Node) removePod(ctx context.Context, p *pod) error {
	return n.tearDownPod(ctx, p, n.removalOf(p), (*podTeardown).remove)
}

// tearDownPod does the work with the whole gate held, and owes it if it fails. The request's
// context bounds only the wait for the gate.
func (n *Node) tearDownPod(ctx context.Context, p *pod, owed debt.Debt, work func(*podTeardown, context.Context) error) error {
	p.doom()
	p.record.Set(notReady)
	err := p.gate.Acquire(ctx, wholeGate)
	if err == nil {
		defer p.gate.Release(wholeGate)
		ctx, cancel := forTeardown(ctx)
		defer cancel()
		err = work(&podTeardown{n, p}, ctx)
	}
	if err == nil {
		n.debts.Paid(owed)
		return nil
	}
	// A pod that never became ready is listed from now on, so that its debt shows. One that
	// recovery knows only by its folder has no name to be listed under.
	if p.view().Name != (PodName{}) {
		p.listed.Store(true)
		p.record.SaveOrLog(notReady)
	}
	n.debts.Retry(owed)
	return err
}

func notReady(r *podRecord) { r.Ready = false }

// podTeardown is the work on a pod whose whole gate is held.
type podTeardown struct {
	*Node
	pod *pod
}

func (t *podTeardown) stop(ctx context.Context) error {
	if t.pod.stopped {
		return nil
	}
	return runSteps(ctx, []step{
		{"pod.stop.containers", t.killContainers},
		{"pod.stop.plugins", t.tellPlugins},
		{"pod.stop.init", t.killInit},
		{"pod.stop.intent", t.saveStopping},
		{"pod.stop.network", t.detachNetwork}, // while its namespace exists, which some plugins need
		{"pod.stop.record", t.saveDetached},
		{"pod.stop.netns", func(context.Context) error { return mountpoint.Remove(netnsPath(t.pod.id)) }},
		{"pod.stop.folder", t.unmountFolder},
		{"pod.stop.publish", t.publishStop},
	})
}

func (t *podTeardown) remove(ctx context.Context) error {
	if t.pod.removed {
		return nil
	}
	if err := t.stop(ctx); err != nil {
		return err
	}
	return runSteps(ctx, []step{
		{"pod.remove.containers", t.removeContainers},
		{"pod.remove.record", func(context.Context) error { return t.pod.record.Remove() }},
		{"pod.remove.publish", t.publishRemoval},
	})
}

func (t *podTeardown) eachContainer(ctx context.Context, do func(context.Context, *container) error) error {
	var all errgroup.Group
	for _, c := range t.containersOf(t.pod) {
		all.Go(func() error {
			if err := do(ctx, c); err != nil {
				return fmt.Errorf("container %s: %w", c.view().Name, err)
			}
			return nil
		})
	}
	return all.Wait()
}

// killContainers also waits until their cgroups are gone, since the kubelet removes the pod's next.
func (t *podTeardown) killContainers(ctx context.Context) error {
	return t.eachContainer(ctx, func(ctx context.Context, c *container) error {
		if err := t.kill(ctx, c); err != nil {
			return err
		}
		return t.releaseInTurn(ctx, c)
	})
}

func (t *podTeardown) removeContainers(ctx context.Context) error {
	return t.eachContainer(ctx, t.removeContainer)
}

func (t *podTeardown) tellPlugins(ctx context.Context) error {
	if t.pod.told == toldOffered {
		t.pod.told = toldStopped
		t.plugins.Notify(ctx, EventStopped, t.pod.view(), nil)
	}
	return nil
}

func (t *podTeardown) publishStop(context.Context) error {
	t.pod.stopped = true
	t.debts.Paid(t.stopOf(t.pod))
	t.publish(EventStopped, t.pod.id, t.pod)
	return nil
}

func (t *podTeardown) publishRemoval(ctx context.Context) error {
	t.pod.removed = true
	t.dropPod(t.pod)
	t.publish(EventRemoved, t.pod.id, t.pod)
	if t.pod.told != toldNothing {
		t.plugins.Notify(ctx, EventRemoved, t.pod.view(), nil)
	}
	return nil
}
