package main

import (
	"github.com/spf13/cobra"

	"github.com/cri-oci/cri-oci/oci"
)

func newFeaturesCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "features",
		Short: "Print what a configuration may ask for, as JSON",
		Args:  cobra.NoArgs,
		RunE:  func(*cobra.Command, []string) error { return printIndented(oci.Features()) },
	}
}
