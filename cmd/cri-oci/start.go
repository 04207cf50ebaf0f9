package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/cri-oci/cri-oci/oci"
)

func newStartCommand(g *globals) *cobra.Command {
	return &cobra.Command{
		Use:   "start ID",
		Short: "Run the program of a created container",
		Args:  idAnd(0),
		RunE:  g.onContainer("start", func(ctx context.Context, c *oci.Container, _ []string) error { return c.Start(ctx) }),
	}
}
