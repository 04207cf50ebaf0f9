package main

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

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
			signal, err := parseSignal(append(rest, "TERM")[0])
			switch {
			case err != nil:
				return err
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

// The real-time signals, as the C libraries number them.
const (
	firstRealTime = 34
	lastRealTime  = 64
)

// parseSignal reads a number, or a name such as term, SIGKILL or RTMIN+3.
func parseSignal(text string) (syscall.Signal, error) {
	if n, err := strconv.ParseUint(text, 10, 8); err == nil && n <= lastRealTime {
		return syscall.Signal(n), nil
	}
	name := strings.TrimPrefix(strings.ToUpper(text), "SIG")
	if signal := unix.SignalNum("SIG" + name); signal != 0 {
		return signal, nil
	}
	for n := range lastRealTime - firstRealTime + 1 {
		switch {
		case name == "RTMIN+"+strconv.Itoa(n), name == "RTMIN":
			return syscall.Signal(firstRealTime + n), nil
		case name == "RTMAX-"+strconv.Itoa(n), name == "RTMAX":
			return syscall.Signal(lastRealTime - n), nil
		}
	}
	return 0, fmt.Errorf("unknown signal %q", text)
}
