// Command cri-oci is a Kubernetes container runtime, and the OCI executor below it.
package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"
)

// exitCode ends the program with that code and no message, as when it passes on a container's.
type exitCode int

func (c exitCode) Error() string { return fmt.Sprintf("exit status %d", int(c)) }

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "cri-oci",
		Short: "A Kubernetes container runtime in one static binary",
		Long: `cri-oci is a Kubernetes container runtime in one static binary.

"cri-oci serve" answers a kubelet or crictl. The container commands run OCI bundles
with no daemon, and take runc's flags.`,
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.AddCommand(newServeCommand(), newConfigCommand(), newDoctorCommand(), newCNIHookCommand())
	root.AddCommand(newVersionCommand())
	root.AddCommand(newKeeperCommand())
	root.AddCommand(newImageCommand())
	return root
}

func main() {
	err := newRootCommand().Execute()
	if code, ok := errors.AsType[exitCode](err); ok {
		os.Exit(int(code))
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "cri-oci:", err)
		os.Exit(1)
	}
}
