package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/cri-oci/cri-oci/cmd/cri-oci/internal/specflags"
	"github.com/cri-oci/cri-oci/oci"
)

func newUpdateCommand(g *globals) *cobra.Command {
	var flags specflags.Resources
	var cache, bandwidth string
	cmd := &cobra.Command{
		Use:   "update [flags] ID",
		Short: "Change the limits of a container; those not named stay",
		Args:  idAnd(0),
		RunE: g.onContainer("update", func(ctx context.Context, c *oci.Container, _ []string) error {
			resources, err := flags.Build()
			if err != nil {
				return err
			}
			if cache != "" || bandwidth != "" {
				if err := c.UpdateSchemata(cache, bandwidth); err != nil {
					return err
				}
			}
			return c.Update(ctx, resources)
		}),
	}
	flags.AddFlags(cmd.Flags())
	cmd.Flags().StringVar(&cache, "l3-cache-schema", "", "Intel RDT cache `schema`, such as L3:0=ff")
	cmd.Flags().StringVar(&bandwidth, "mem-bw-schema", "", "Intel RDT memory bandwidth `schema`, such as MB:0=20")
	return cmd
}
