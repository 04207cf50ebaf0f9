package main

import (
	"errors"
	"fmt"

	"github.com/opencontainers/runtime-spec/specs-go"
	"github.com/spf13/cobra"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/oci"
)

func newDeleteCommand(g *globals) *cobra.Command {
	var force bool
	cmd := &cobra.Command{
		Use:   "delete [flags] ID",
		Short: "Delete a container that is not running, and all that was made for it",
		Args:  idAnd(0),
		RunE: func(cmd *cobra.Command, args []string) error {
			return g.withRuntime(func(runtime *oci.Runtime) error {
				c, err := runtime.Load(args[0])
				if force && errors.Is(err, errkind.NotFound) {
					return nil
				}
				if err != nil {
					return err
				}
				if !force {
					err = checkNotRunning(c)
				}
				if err == nil {
					err = c.Delete(cmd.Context())
				}
				return about("delete", c.ID(), err)
			})
		},
	}
	cmd.Flags().BoolVarP(&force, "force", "f", false, "kill the container if it runs; succeed if it does not exist")
	return cmd
}

// checkNotRunning lets a created container pass, as runc does: engines delete
// one that way when they give up before start.
func checkNotRunning(c *oci.Container) error {
	state, err := c.State()
	if err == nil && state.Status != specs.StateStopped && state.Status != specs.StateCreated {
		err = fmt.Errorf("it is %s, not stopped; --force kills it", state.Status)
	}
	return err
}
