package main

import (
	"fmt"
	"runtime"

	"github.com/opencontainers/runtime-spec/specs-go"
	"github.com/spf13/cobra"

	"github.com/cri-oci/cri-oci/internal/version"
)

func newVersionCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "version",
		Short: "Print the version",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			_, err := fmt.Fprint(cmd.OutOrStdout(), versionText())
			return err
		},
	}
}

// versionText has the lines of runc's, which engines parse.
func versionText() string {
	text := "cri-oci version " + version.Number + "\n"
	if version.Commit != "" {
		text += "commit: " + version.Commit + "\n"
	}
	return text + "spec: " + specs.Version + "\ngo: " + runtime.Version() + "\n"
}
