package main

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"time"

	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/test/internal/daemon"
)

// The scenarios in this file have one pod at a time.

func startAndRemove(ctx context.Context, t *trial) error {
	n, err := t.hostNode(ctx)
	if err != nil {
		return err
	}
	starts, removals, err := n.lives(ctx, t.samples(40))
	t.record(row{"pod start, host network", seconds, 20}, starts...)
	t.record(row{"pod stop and remove", seconds, 10}, removals...)
	return err
}

func startWithNetwork(ctx context.Context, t *trial) error {
	measure := func(network daemon.Network) ([]float64, error) {
		n, err := t.node(ctx, network, false)
		if err != nil {
			return nil, err
		}
		starts, _, err := n.lives(ctx, t.samples(20))
		return starts, err
	}
	starts, err := measure(daemon.Bridge)
	t.record(row{"pod start, CNI plugins", seconds, 5}, starts...)
	if !t.peer && err == nil { // the peer has only the plugins
		starts, err = measure(daemon.Builtin)
	}
	t.record(row{"pod start, built-in network", seconds, 15}, starts...)
	return err
}

// lives starts and removes pods back to back, so that whatever a removal puts
// off until after its reply slows the next start.
func (n *node) lives(ctx context.Context, count int) (starts, removals []float64, err error) {
	for range count {
		p, start, err := n.timeStart(ctx)
		if err != nil {
			return nil, nil, err
		}
		if err := n.list(ctx, 1); err != nil {
			return nil, nil, err
		}
		removal, err := timed(func() error { return n.Client.RemovePod(ctx, p.id) })
		if err != nil {
			return nil, nil, err
		}
		starts, removals = append(starts, start), append(removals, removal)
	}
	return starts, removals, nil
}

func execSync(ctx context.Context, t *trial) error {
	n, err := t.hostNode(ctx)
	if err != nil {
		return err
	}
	p, err := n.startPod(ctx)
	if err != nil {
		return err
	}
	return t.repeat(row{"ExecSync", seconds, 15}, t.samples(200), func() error { return n.probe(ctx, p) })
}

const logLines = 1_000_000

func logs(ctx context.Context, t *trial) error {
	n, err := t.hostNode(ctx)
	if err != nil {
		return err
	}
	for range t.samples(3) {
		took, err := n.flood(ctx)
		if err != nil {
			return err
		}
		t.record(row{"a million log lines of 100 bytes", seconds, 10}, took)
	}
	return nil
}

// flood times a container that prints as fast as it can, from its start until it
// is reported as exited. By then its log must be whole.
func (n *node) flood(ctx context.Context) (took float64, err error) {
	sandbox, err := n.Client.RunPod(ctx, n.podConfig())
	if err != nil {
		return 0, err
	}
	id, err := n.Client.Create(ctx, sandbox, n.containerConfig("probe", "lines", fmt.Sprint(logLines), "100"))
	if err != nil {
		return 0, err
	}
	var reply *runtimeapi.ContainerStatusResponse
	took, err = timed(func() error {
		err := n.Client.Start(ctx, id)
		for err == nil && reply.GetStatus().GetState() != runtimeapi.ContainerState_CONTAINER_EXITED {
			time.Sleep(5 * time.Millisecond)
			reply, err = n.Client.ContainerStatus(ctx, &runtimeapi.ContainerStatusRequest{ContainerId: id})
		}
		return err
	})
	if err != nil {
		return 0, err
	}
	log, err := os.ReadFile(reply.Status.LogPath)
	if err != nil {
		return 0, err
	}
	if lines := bytes.Count(log, []byte("\n")); lines != logLines {
		return 0, fmt.Errorf("the log has %d lines of %d", lines, logLines)
	}
	return took, os.Remove(reply.Status.LogPath)
}
