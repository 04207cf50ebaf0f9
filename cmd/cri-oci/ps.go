package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/cri-oci/cri-oci/oci"
)

func newPsCommand(g *globals) *cobra.Command {
	format := oneOf("table", "json")
	cmd := &cobra.Command{
		Use:   "ps [flags] ID [PS-OPTION...]",
		Short: "List the processes of a container",
		Args:  idAnd(anyNumber),
		RunE: g.onContainer("list the processes of", func(ctx context.Context, c *oci.Container, options []string) error {
			pids, err := c.PIDs()
			switch {
			case err != nil:
				return err
			case format.value == "json":
				return json.NewEncoder(os.Stdout).Encode(pids)
			case len(options) == 0:
				options = []string{"-ef"}
			}
			return printProcesses(ctx, pids, options)
		}),
	}
	cmd.Flags().SetInterspersed(false)
	cmd.Flags().VarP(&format, "format", "f", "a table from the host's ps, or the IDs as JSON")
	return cmd
}

// printProcesses prints those rows of the host's ps that are about pids.
func printProcesses(ctx context.Context, pids []int, options []string) error {
	ps := exec.CommandContext(ctx, "ps", options...)
	ps.Stderr = os.Stderr
	output, err := ps.Output()
	if err != nil {
		return fmt.Errorf("run ps: %w", err)
	}
	heading, rows, _ := strings.Cut(string(output), "\n")
	column := slices.Index(strings.Fields(heading), "PID")
	if column < 0 {
		return errors.New("with these options, ps prints no PID column")
	}
	table := []string{heading}
	for row := range strings.SplitSeq(rows, "\n") {
		if cells := strings.Fields(row); len(cells) > column {
			if pid, err := strconv.Atoi(cells[column]); err == nil && slices.Contains(pids, pid) {
				table = append(table, row)
			}
		}
	}
	_, err = fmt.Println(strings.Join(table, "\n"))
	return err
}
