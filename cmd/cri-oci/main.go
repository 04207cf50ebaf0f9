// Command cri-oci is a Kubernetes container runtime, and the OCI executor below it.
//
// A node's runtime has no CPU limit, so Go need not look for one at each start and each second.
//
//go:debug containermaxprocs=0
//go:debug updatemaxprocs=0
package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	_ "github.com/cri-oci/cri-oci/cmd/cri-oci/internal/headstart" // which runs before the libraries' init functions
	"github.com/cri-oci/cri-oci/internal/version"
)

// exitCode ends the program with that code and no message, as when it passes on a container's.
type exitCode int

func (c exitCode) Error() string { return fmt.Sprintf("exit status %d", int(c)) }

// failure is an error that ends the program with another code than 1.
type failure struct {
	error
	code int
}

func (f failure) Unwrap() error { return f.error }

func newRootCommand(g *globals, args []string) *cobra.Command {
	root := &cobra.Command{
		Use:   "cri-oci",
		Short: "A Kubernetes container runtime in one static binary",
		Long: `cri-oci is a Kubernetes container runtime in one static binary.

"cri-oci serve" answers a kubelet or crictl. The container commands run OCI bundles
with no daemon, and take runc's flags.`,
		Version:       version.Number,
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetVersionTemplate(versionText())
	// Declaring all the commands takes a few percent of a quick one's time, so stop at the one that is called.
	flags := g.addFlags(root)
	for _, add := range []func(){
		func() { root.AddCommand(newBundleCommand(g)) },
		func() { addContainerCommands(root, g, flags) },
		func() {
			root.AddCommand(newServeCommand(), newConfigCommand(), newDoctorCommand(), newCNIHookCommand())
			root.AddCommand(newVersionCommand(), newKeeperCommand(), newImageCommand())
		},
	} {
		add()
		if called, _, _ := root.Find(args); called != root {
			break
		}
	}
	return root
}

func main() {
	var g globals
	err := newRootCommand(&g, os.Args[1:]).Execute()
	if code, ok := errors.AsType[exitCode](err); ok || err == nil {
		os.Exit(int(code))
	}
	g.log().Error(err)
	if f, ok := errors.AsType[failure](err); ok {
		os.Exit(f.code)
	}
	os.Exit(1)
}
