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

func growth(ctx context.Context, t *trial) error {
	n, err := t.node(ctx, daemon.Builtin, false)
	if err != nil {
		return err
	}
	// A single start is too noisy to compare, so the first and last fifty stand in.
	const window = 50
	var starts []float64
	for _, step := range []struct {
		load       string
		pods, from int
	}{{smallLoad, 100, 0}, {largeLoad, 1000, 1000 - window}} {
		for len(starts) < step.pods {
			took, err := timed(func() error { _, err := n.startPod(ctx); return err })
			if err != nil {
				return fmt.Errorf("pod %d: %w", len(starts)+1, err)
			}
			starts = append(starts, took)
		}
		t.report.addGrowth(row{"pod start: the first 50, the last 50", seconds, flat}, step.load, starts[step.from:step.from+window])
		if err := n.survey(ctx, t, step.load, step.pods); err != nil {
			return err
		}
	}
	return nil
}

func (n *node) survey(ctx context.Context, t *trial, load string, pods int) error {
	used, memoryErr := runtimeMemory(pods)
	lists, listErr := timings(t.samples(50), func() error { return n.list(ctx, pods) })
	stats, statsErr := timings(t.samples(20), func() error { return n.stats(ctx, pods) })
	restarts, restartErr := n.restarts(ctx, t.samples(3), pods)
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
	for _, step := range []struct {
		load string
		pods int
	}{{smallLoad, 100}, {largeLoad, 1000}} {
		took, err := timed(func() error { return sideBySide(step.pods, func(int) error { return n.startAndRemovePod(ctx) }) })
		if err != nil {
			return err
		}
		lag, err := timed(func() error { return n.waitBackTo(clean) })
		if err != nil {
			return err
		}
		t.report.addGrowth(row{"churn: time for each pod, clean-up included", seconds, flat}, step.load, []float64{(took + lag) / float64(step.pods)})
		t.report.addGrowth(row{title: "churn: from the last reply until nothing is left", unit: seconds}, step.load, []float64{lag})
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
