package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/cri-oci/cri-oci/internal/signame"
	"github.com/cri-oci/cri-oci/oci"
)

func newKillCommand(g *globals) *cobra.Command {
	var all bool
	var pid, exec int
	cmd := &cobra.Command{
		Use:   "kill [flags] ID [SIGNAL]",
		Short: "Send a signal, by default TERM, to a container's first process",
		Args:  idAnd(1),
		RunE: g.onContainer("signal", func(_ context.Context, c *oci.Container, rest []string) error {
			name := append(rest, "TERM")[0]
			signal, known := signame.Parse(name)
			switch {
			case !known:
				return fmt.Errorf("unknown signal %q", name)
			case all:
				return c.SignalAll(signal)
			case exec != 0:
				return c.SignalExec(exec, signal)
			case pid == 0:
				return c.Signal(signal)
			}
			process, err := c.FindProcess(pid)
			if err != nil {
				return err
			}
			return process.Signal(signal)
		}),
	}
	cmd.Flags().BoolVarP(&all, "all", "a", false, "signal every process of the container")
	cmd.Flags().IntVar(&pid, "pid", 0, "signal the process that has this `ID` on the host")
	cmd.Flags().IntVar(&exec, "exec", 0, "signal all that stems from the same exec as the process of this `ID`")
	cmd.MarkFlagsMutuallyExclusive("all", "pid", "exec")
	return cmd
}
