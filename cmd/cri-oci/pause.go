package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/cri-oci/cri-oci/oci"
)

func newPauseCommand(g *globals) *cobra.Command {
	return &cobra.Command{
		Use:   "pause ID",
		Short: "Freeze all processes of a container",
		Args:  idAnd(0),
		RunE:  g.onContainer("pause", func(ctx context.Context, c *oci.Container, _ []string) error { return c.Pause(ctx) }),
	}
}
