package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/opencontainers/runtime-spec/specs-go"
	"github.com/spf13/cobra"

	"github.com/cri-oci/cri-oci/cmd/cri-oci/internal/launch"
	"github.com/cri-oci/cri-oci/cmd/cri-oci/internal/specflags"
	"github.com/cri-oci/cri-oci/oci"
)

// Exit codes of exec that are not the process's: runc's, and that of timeout(1).
const (
	execFailed   = 255
	execTimedOut = 124
)

var errTimedOut = errors.New("the process was killed")

type execOptions struct {
	process specflags.Process
	launch  launch.Options
	timeout time.Duration
}

func newExecCommand(g *globals) *cobra.Command {
	var o execOptions
	cmd := &cobra.Command{
		Use:   "exec [flags] ID COMMAND [ARG...]",
		Short: "Run a further process in a container",
		Args:  idAnd(anyNumber),
		RunE: func(cmd *cobra.Command, args []string) error {
			switch err := g.onContainer("exec in", o.exec)(cmd, args); {
			case err == nil:
				return nil
			case errors.Is(err, errTimedOut):
				return failure{err, execTimedOut}
			default:
				return failure{err, execFailed}
			}
		},
	}
	flags := cmd.Flags()
	flags.SetInterspersed(false)
	o.process.AddFlags(flags)
	o.launch.AddFlags(flags)
	flags.BoolVarP(&o.launch.Detach, "detach", "d", false, "return once the process has started")
	flags.DurationVar(&o.timeout, "timeout", 0, "after this long, kill the process and all its descendants")
	cmd.MarkFlagsMutuallyExclusive("detach", "timeout")
	return cmd
}

func (o *execOptions) exec(ctx context.Context, c *oci.Container, args []string) error {
	process, err := o.describe(c, args)
	if err != nil {
		return err
	}
	l, ctx, err := launch.Prepare(ctx, o.launch, process.Terminal, 0)
	if err != nil {
		return err
	}
	defer l.Close()

	e, err := c.Exec(ctx, process, l.Stdio)
	if err != nil {
		return err
	}
	defer e.Close()
	if err = l.Announce(e.Process, e.Terminal); err == nil {
		err = e.Start(ctx)
	}
	if err != nil {
		l.Retract()
		return err
	}
	if o.launch.Detach {
		return nil
	}
	return o.wait(context.WithoutCancel(ctx), e, l)
}

func (o *execOptions) describe(c *oci.Container, args []string) (*specs.Process, error) {
	if len(args) > 0 && args[0] == "--" {
		args = args[1:]
	}
	return o.process.Build(args, c.Spec)
}

func (o *execOptions) wait(ctx context.Context, e *oci.Exec, l *launch.Launch) error {
	killed, expired := make(chan error, 1), func() bool { return false }
	if o.timeout > 0 {
		timer := time.AfterFunc(o.timeout, func() { killed <- e.Kill(ctx) })
		expired = func() bool { return !timer.Stop() }
	}
	status, err := l.Wait()
	switch {
	case expired():
		return errors.Join(fmt.Errorf("%w after %s", errTimedOut, o.timeout), <-killed)
	case err != nil:
		return err
	}
	return exitCode(status)
}
