package main

import (
	"context"
	"os"
	"slices"

	"github.com/opencontainers/runtime-spec/specs-go"
	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/cmd/cri-oci/internal/launch"
	"github.com/cri-oci/cri-oci/oci"
)

func newRunCommand(g *globals) *cobra.Command {
	var o createOptions
	var keep, noSubreaper bool
	startAndWait := func(ctx context.Context, c *oci.Container, l *launch.Launch) error {
		if err := c.Start(ctx); err != nil || o.launch.Detach {
			return err
		}
		status, err := l.Wait()
		if err != nil {
			return err
		}
		if !keep {
			if err := c.Delete(context.WithoutCancel(ctx)); err != nil {
				g.log().Warn(err) // The caller is owed the program's status all the same.
			}
		}
		return exitCode(status)
	}
	cmd := &cobra.Command{
		Use:   "run [flags] ID [BUNDLE]",
		Short: "Create and start a container, wait for it, and delete it",
		Args:  idAnd(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			o.executor.DieWithParent = !o.launch.Detach
			o.adoptOrphans = !noSubreaper && !o.launch.Detach
			return g.withRuntime(func(runtime *oci.Runtime) error {
				return about("run", args[0], o.create(cmd.Context(), runtime, args, startAndWait))
			})
		},
	}
	o.addFlags(cmd.Flags())
	cmd.Flags().BoolVarP(&o.launch.Detach, "detach", "d", false, "return once the program has started")
	cmd.Flags().BoolVar(&keep, "keep", false, "do not delete the container when its program ends")
	cmd.Flags().BoolVar(&noSubreaper, "no-subreaper", false, "do not adopt the orphans of a container that has no PID namespace")
	return cmd
}

// adoptOrphans makes this process the subreaper of a container that has no process 1 of its own.
// Of any other it would adopt only a hook that was killed, whose zombie keeps the namespace alive.
func adoptOrphans(spec *specs.Spec) error {
	if spec.Linux != nil && slices.Contains(spec.Linux.Namespaces, specs.LinuxNamespace{Type: specs.PIDNamespace}) {
		return nil
	}
	return os.NewSyscallError("prctl", unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0))
}
