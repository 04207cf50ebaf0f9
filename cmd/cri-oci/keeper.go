package main

import (
	"github.com/spf13/cobra"

	"github.com/cri-oci/cri-oci/sandbox"
)

func newKeeperCommand() *cobra.Command {
	return &cobra.Command{
		Use:    sandbox.KeeperCommand + " DIR",
		Short:  "Look after running containers; only the daemon starts this",
		Hidden: true,
		Args:   cobra.ExactArgs(1),
		RunE:   func(_ *cobra.Command, args []string) error { return sandbox.RunKeeper(args[0]) },
	}
}
