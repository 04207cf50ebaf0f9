package main

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sync/errgroup"
)

// The scenarios in this file fill a node to the kubelet's default limit.

const (
	fullPods    = 110
	probePeriod = 10 * time.Second
)

func memory(ctx context.Context, t *trial) error {
	n, err := t.hostNode(ctx)
	if err != nil {
		return err
	}
	if _, err := n.startPod(ctx); err != nil {
		return err
	}
	one, err := runtimeMemory(1)
	if err != nil {
		return err
	}
	if _, err := n.startPods(ctx, fullPods-1); err != nil {
		return err
	}
	full, err := runtimeMemory(fullPods)
	if err != nil {
		return err
	}
	t.record(row{"memory for each further pod", size, 50}, (full-one)/(fullPods-1))
	t.record(row{"all runtime memory at 110 pods", size, 15}, full)
	return nil
}

func fullNode(ctx context.Context, t *trial) error {
	n, err := t.hostNode(ctx)
	if err != nil {
		return err
	}
	var pods []pod
	took, err := timed(func() (err error) {
		pods, err = n.startPods(ctx, fullPods)
		return err
	})
	if err != nil {
		return err
	}
	t.record(row{"110 pods, 16 at a time: start", seconds, 20}, took)
	removal := row{"110 pods, 16 at a time: remove", seconds, 10}
	t.record(removal) // takes its place in the table

	if err := errors.Join(
		t.repeat(row{"stats of 110 containers", seconds, 20}, t.samples(20), func() error { return n.stats(ctx, fullPods) }),
		t.repeat(row{"listing 110 pods and containers", seconds, 1}, t.samples(200), func() error { return n.list(ctx, fullPods) }),
		n.idle(ctx, t, pods),
	); err != nil {
		return err
	}
	restarts, err := n.restarts(ctx, t.samples(9), fullPods)
	if err != nil {
		return err
	}
	t.record(row{"daemon restart with 110 pods", seconds, 30}, restarts...)
	if took, err = timed(func() error { return removeAll(ctx, n.Client) }); err != nil {
		return err
	}
	t.record(removal, took)
	return n.list(ctx, 0)
}

// idle probes each pod once in each period, evenly spread.
func (n *node) idle(ctx context.Context, t *trial, pods []pod) error {
	periods := t.samples(2)
	before, err := runtimeCPU()
	if err != nil {
		return err
	}
	var probes errgroup.Group
	tick := time.NewTicker(probePeriod / fullPods)
	defer tick.Stop()
	for i := range periods * len(pods) {
		probes.Go(func() error { return n.probe(ctx, pods[i%len(pods)]) })
		<-tick.C
	}
	if err := probes.Wait(); err != nil {
		return err
	}
	after, err := runtimeCPU()
	if err != nil {
		return err
	}
	t.record(row{title: "CPU time in 10 s, 110 pods probed once each", unit: seconds}, (after-before).Seconds()/float64(periods))
	return nil
}
