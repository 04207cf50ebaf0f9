package main

import (
	"context"
	"errors"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/registry"
)

// A trial is one scenario on one side.
type trial struct {
	side
	registry *registry.Registry
	scale    float64
	report   *report
	running  *daemon.Daemon
}

func (t *trial) run(s scenario) error {
	ctx, cancel := context.WithTimeout(context.Background(), 20*time.Minute)
	defer cancel()
	return errors.Join(s.run(ctx, t), t.stop(ctx))
}

// samples scales a scenario's usual number of samples.
func (t *trial) samples(usual int) int { return max(1, int(float64(usual)*t.scale)) }

// record adds this side's samples to a row.
func (t *trial) record(r row, samples ...float64) { t.report.add(r, t.name, samples) }

// repeat records n timings of f, after one that is thrown away.
func (t *trial) repeat(r row, n int, f func() error) error {
	samples, err := timings(n, f)
	t.record(r, samples...)
	return err
}

func timings(n int, f func() error) (samples []float64, err error) {
	for range n + 1 {
		seconds, err := timed(f)
		if err != nil {
			return nil, err
		}
		samples = append(samples, seconds)
	}
	return samples[1:], nil
}

// start returns a new daemon of this side, with no image, in place of the
// trial's last. containerd's network is always CNI's bridge.
func (t *trial) start(ctx context.Context, network daemon.Network) (d *daemon.Daemon, err error) {
	if err := t.stop(ctx); err != nil {
		return nil, err
	}
	if t.peer {
		d, err = daemon.NewContainerd(daemon.ContainerdOptions{Registry: t.registry, Runtime: t.oci, SyncPulls: true})
	} else {
		d, err = daemon.New(daemon.Options{Network: network})
	}
	if err != nil {
		return nil, err
	}
	t.running = d
	// What went before must not be flushed at this daemon's cost.
	dir, err := os.Open(d.Dir)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	return d, errors.Join(unix.Syncfs(int(dir.Fd())), d.Start())
}

func (t *trial) stop(ctx context.Context) error {
	d := t.running
	if d == nil {
		return nil
	}
	t.running = nil
	return errors.Join(removeAll(ctx, d.Client), d.Close(), daemon.ResetNetwork(), os.RemoveAll("/var/log/pods"))
}
