package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/leak"
)

// The scenarios in this file compare cri-oci with itself at ten times the load.

const (
	smallLoad, largeLoad = "100 pods", "1,000 pods"
	flat, linear         = 1.5, 10 // the most that a figure may grow
)

var loads = []struct {
	name string
	pods int
}{{smallLoad, 100}, {largeLoad, 1000}}

func growth(ctx context.Context, t *trial) error {
	n, err := t.hostNode(ctx)
	if err != nil {
		return err
	}
	if err := n.grow(ctx, t, "pod start, host network: first and last 50", n.survey); err != nil {
		return err
	}
	if n, err = t.node(ctx, daemon.Builtin, false); err != nil {
		return err
	}
	return n.grow(ctx, t, "pod start, built-in network: first and last 50", func(ctx context.Context, _ *trial, _ string, pods int) error {
		return n.list(ctx, pods)
	})
}

// grow starts pods one by one, and calls visit at each load.
func (n *node) grow(ctx context.Context, t *trial, title string, visit func(ctx context.Context, t *trial, load string, pods int) error) error {
	var starts []float64
	for _, load := range loads {
		for len(starts) < load.pods {
			_, took, err := n.timeStart(ctx)
			if err != nil {
				return fmt.Errorf("pod %d: %w", len(starts)+1, err)
			}
			starts = append(starts, took)
		}
		// A single start is too noisy to compare.
		window := starts[len(starts)-50:]
		if load.name == smallLoad {
			window = starts[:50]
		}
		t.report.addGrowth(row{title, seconds, flat}, load.name, window)
		if err := visit(ctx, t, load.name, load.pods); err != nil {
			return err
		}
	}
	return nil
}

func (n *node) survey(ctx context.Context, t *trial, load string, pods int) error {
	used, memoryErr := runtimeMemory(pods)
	lists, listErr := timings(t.samples(50), func() error { return n.list(ctx, pods) })
	stats, statsErr := timings(t.samples(20), func() error { return n.stats(ctx, pods) })
	restarts, restartErr := n.restarts(ctx, t.samples(9), pods)
	if err := errors.Join(memoryErr, listErr, statsErr, restartErr); err != nil {
		return err
	}
	t.report.addGrowth(row{"all runtime memory", size, linear}, load, []float64{used})
	t.report.addGrowth(row{"listing", seconds, linear}, load, lists)
	t.report.addGrowth(row{"stats", seconds, linear}, load, stats)
	t.report.addGrowth(row{"daemon restart", seconds, linear}, load, restarts)
	return nil
}

// churn shows whether clean-up keeps pace. If it did not, a longer burst would
// cost more for each pod, or leave more to do after its last reply.
func churn(ctx context.Context, t *trial) error {
	n, err := t.node(ctx, daemon.Builtin, false)
	if err != nil {
		return err
	}
	clean, err := leak.Take(n.Daemon)
	if err != nil {
		return err
	}
	for _, load := range loads {
		took, err := timed(func() error { return sideBySide(load.pods, func(int) error { return n.startAndRemovePod(ctx) }) })
		if err != nil {
			return err
		}
		lag, err := timed(func() error { return n.waitBackTo(clean) })
		if err != nil {
			return err
		}
		t.report.addGrowth(row{"churn: time for each pod, clean-up included", seconds, flat}, load.name, []float64{(took + lag) / float64(load.pods)})
		t.report.addGrowth(row{title: "churn: from the last reply until nothing is left", unit: seconds}, load.name, []float64{lag})
	}
	return nil
}

func (n *node) waitBackTo(clean leak.Snapshot) error {
	for deadline := time.Now().Add(2 * time.Minute); ; time.Sleep(10 * time.Millisecond) {
		now, err := leak.Take(n.Daemon)
		left := now.Since(clean)
		if err == nil && len(left) == 0 {
			return nil
		}
		if time.Now().After(deadline) {
			return errors.Join(err, fmt.Errorf("%d things are never cleaned up, among them %q", len(left), left[:min(len(left), 3)]))
		}
	}
}
