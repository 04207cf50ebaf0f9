package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/cmd/cri-oci/internal/launch"
	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/oci"
)

func newKillCommand(g *globals) *cobra.Command {
	var all bool
	var pid int
	cmd := &cobra.Command{
		Use:   "kill [flags] ID [SIGNAL]",
		Short: "Send a signal, by default TERM, to a container's first process",
		Args:  idAnd(1),
		RunE: g.onContainer(func(_ context.Context, c *oci.Container, rest []string) error {
			signal, err := parseSignal(append(rest, "TERM")[0])
			switch {
			case err != nil:
				return err
			case all:
				return c.SignalAll(signal)
			case pid != 0:
				process, err := member(c, pid)
				if err != nil {
					return err
				}
				return process.Signal(signal)
			}
			if err := c.Signal(signal); !errors.Is(err, errkind.Conflict) {
				return err
			}
			// containerd and Docker know a container that has just ended by these words.
			return fmt.Errorf("signal container %s: container not running", c.ID())
		}),
	}
	cmd.Flags().BoolVarP(&all, "all", "a", false, "signal every process of the container")
	cmd.Flags().IntVar(&pid, "pid", 0, "signal this process of the container, by its ID on the host")
	cmd.MarkFlagsMutuallyExclusive("all", "pid")
	return cmd
}

// member returns the process pid if it belongs to c. It names the process
// first, so that the ID cannot pass to another one after the check.
func member(c *oci.Container, pid int) (oci.Process, error) {
	process, missing := launch.Identify(pid)
	pids, err := c.Cgroup().PIDs()
	if err == nil && (missing != nil || !slices.Contains(pids, pid)) {
		err = fmt.Errorf("container %s has no process %d", c.ID(), pid)
	}
	return process, err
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
