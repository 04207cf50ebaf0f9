package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/cri-oci/cri-oci/cmd/cri-oci/internal/report"
	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/oci"
)

func newEventsCommand(g *globals) *cobra.Command {
	var interval time.Duration
	var once bool
	cmd := &cobra.Command{
		Use:   "events [flags] ID",
		Short: "Print a container's statistics and OOM kills as lines of JSON, until it ends",
		Args:  idAnd(0),
		RunE: g.onContainer("watch", func(ctx context.Context, c *oci.Container, _ []string) error {
			switch {
			case interval <= 0:
				return fmt.Errorf("--interval is %s, and must be above 0", interval)
			case !c.Process().Alive():
				return errors.New("container not running")
			case once:
				return printStats(c)
			}
			return printEvents(ctx, c, interval)
		}),
	}
	cmd.Flags().DurationVar(&interval, "interval", 5*time.Second, "time between two statistics")
	cmd.Flags().BoolVar(&once, "stats", false, "print the statistics once, and return")
	return cmd
}

func printEvents(ctx context.Context, c *oci.Container, interval time.Duration) error {
	kills, err := c.Cgroup().WatchOOM(ctx)
	if err != nil {
		return err
	}
	for ticks := time.Tick(interval); err == nil; {
		select {
		case <-ticks:
			if err = printStats(c); errors.Is(err, errkind.NotFound) {
				return nil // The container was deleted.
			}
		case _, open := <-kills:
			if !open {
				return nil
			}
			err = json.NewEncoder(os.Stdout).Encode(report.Event{Type: "oom", ID: c.ID()})
		}
	}
	return err
}

func printStats(c *oci.Container) error {
	stats, err := c.Cgroup().Stats()
	if err != nil {
		return err
	}
	return json.NewEncoder(os.Stdout).Encode(report.Event{Type: "stats", ID: c.ID(), Data: report.From(stats)})
}
