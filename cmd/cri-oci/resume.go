package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/cri-oci/cri-oci/oci"
)

func newResumeCommand(g *globals) *cobra.Command {
	return &cobra.Command{
		Use:   "resume ID",
		Short: "Thaw a paused container",
		Args:  idAnd(0),
		RunE:  g.onContainer("resume", func(ctx context.Context, c *oci.Container, _ []string) error { return c.Resume(ctx) }),
	}
}
