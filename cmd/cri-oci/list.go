package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/oci"
)

func newListCommand(g *globals) *cobra.Command {
	format, quiet := oneOf("table", "json"), false
	cmd := &cobra.Command{
		Use:   "list",
		Short: "List the containers under --root",
		Args:  cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			return g.withRuntime(func(runtime *oci.Runtime) error {
				states, err := describeAll(runtime, g.log().Warn)
				switch {
				case err != nil:
					return err
				case format.value == "json" && !quiet:
					return json.NewEncoder(os.Stdout).Encode(states)
				default:
					return printStates(states, quiet)
				}
			})
		},
	}
	cmd.Flags().VarP(&format, "format", "f", "format of the list")
	cmd.Flags().BoolVarP(&quiet, "quiet", "q", false, "print only the IDs")
	return cmd
}

// describeAll lets no unreadable container hide the rest.
func describeAll(runtime *oci.Runtime, warn func(error)) (states []containerState, err error) {
	ids, err := runtime.List()
	for _, id := range ids {
		var state containerState
		c, err := runtime.Load(id)
		if err == nil {
			state, err = describe(c)
		}
		if err == nil {
			states = append(states, state)
		} else if !errors.Is(err, errkind.NotFound) {
			warn(err)
		}
	}
	return states, err
}

func printStates(states []containerState, onlyIDs bool) error {
	table := tabwriter.NewWriter(os.Stdout, 12, 1, 3, ' ', 0)
	row := func(format string, cells ...any) { _, _ = fmt.Fprintf(table, format+"\n", cells...) } // Flush reports errors.
	if !onlyIDs {
		row("ID\tPID\tSTATUS\tBUNDLE\tCREATED\tOWNER")
	}
	for _, s := range states {
		if onlyIDs {
			row("%s", s.ID)
		} else {
			row("%s\t%d\t%s\t%s\t%s\t%s", s.ID, s.PID, s.Status, s.Bundle, s.Created.Format(time.RFC3339Nano), s.Owner)
		}
	}
	return table.Flush()
}
