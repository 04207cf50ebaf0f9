package main

import (
	"github.com/spf13/cobra"

	"github.com/cri-oci/cri-oci/cmd/cri-oci/internal/daemon"
	"github.com/cri-oci/cri-oci/internal/config"
)

func newServeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run the daemon that answers a kubelet or crictl",
		Long: `Run the daemon that answers a kubelet or crictl.

It needs no flag and no file. A flag wins over the configuration file, whose keys
"cri-oci config" prints. SIGHUP reloads the file. SIGTERM stops the daemon and leaves
every container running, for the next daemon to take over.`,
		Example: `  cri-oci serve                     # for a kubelet, with the cluster's CNI plugins
  cri-oci serve --network builtin   # on a single machine, with no plugins`,
		Args: cobra.NoArgs,
	}
	source := config.NewSource(cmd.Flags())
	cmd.RunE = func(cmd *cobra.Command, _ []string) error { return daemon.Run(cmd.Context(), source) }
	return cmd
}
