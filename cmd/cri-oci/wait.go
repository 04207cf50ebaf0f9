package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/cri-oci/cri-oci/cmd/cri-oci/internal/launch"
	"github.com/cri-oci/cri-oci/oci"
)

func newWaitCommand(g *globals) *cobra.Command {
	var pid int
	cmd := &cobra.Command{
		Use:   "wait [flags] ID",
		Short: "Wait for a container's first process to end, and print its exit status",
		Args:  idAnd(0),
		RunE: g.onContainer("wait for", func(ctx context.Context, c *oci.Container, _ []string) (err error) {
			process := c.Process()
			if pid != 0 {
				if process, err = c.FindProcess(pid); err != nil {
					return err
				}
			}
			status, err := launch.Await(ctx, process)
			if err != nil {
				return err
			}
			_, err = fmt.Println(status)
			return err
		}),
	}
	cmd.Flags().IntVar(&pid, "pid", 0, "wait for this process of the container, by its ID on the host")
	return cmd
}
