package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/cri-oci/cri-oci/cmd/cri-oci/internal/daemon"
	"github.com/cri-oci/cri-oci/internal/config"
)

func newConfigCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "config",
		Short: "Print the configuration in force, with comments",
		Long: `Print the configuration in force, with every key and what it means.

While a daemon runs, this is the daemon's own, with its flags and its last good reload.
Otherwise it is what "cri-oci serve" would use with the same flags. A mistake in the
file is reported with its line, and makes the exit status 1.`,
		Example: `  cri-oci config --next                   # check the file before a reload or restart
  cri-oci config --next --config /dev/null # print the defaults`,
		Args: cobra.NoArgs,
	}
	source := config.NewSource(cmd.Flags())
	next := cmd.Flags().Bool("next", false, "print what a new daemon would use, even if one is running")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		c, fileErr := source.Load()
		if fileErr == nil {
			_, fileErr = c.Settings()
		}
		title := "cri-oci's configuration"
		if running := daemon.InForce(source); running != nil && !*next {
			c, title = running, "The configuration of the running cri-oci daemon"
		} else if fileErr != nil {
			return fileErr
		}
		text, err := c.Text()
		if err != nil {
			return err
		}
		if _, err := fmt.Fprintf(cmd.OutOrStdout(), "# %s.\n\n%s", title, text); err != nil {
			return err
		}
		return fileErr
	}
	return cmd
}
