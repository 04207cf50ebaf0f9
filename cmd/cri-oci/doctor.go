package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/cri-oci/cri-oci/cmd/cri-oci/internal/daemon"
	"github.com/cri-oci/cri-oci/cmd/cri-oci/internal/doctor"
	"github.com/cri-oci/cri-oci/internal/config"
)

func newDoctorCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Check this machine, and say how to fix what is wrong",
		Long: `Check the configuration, the kernel, cgroups, overlayfs, the network, the daemon's socket
and the kubelet's settings, and say how to fix each finding. It changes nothing.

The exit status is 1 if something keeps pods from running. Warnings leave it at 0.`,
		Args: cobra.NoArgs,
	}
	source := config.NewSource(cmd.Flags())
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		var result error
		for _, f := range doctor.Examine(cmd.Context(), source, daemon.InForce(source)) {
			if _, err := fmt.Fprintln(cmd.OutOrStdout(), f); err != nil {
				return err
			}
			if f.Severity == doctor.Problem {
				result = exitCode(1)
			}
		}
		return result
	}
	return cmd
}
