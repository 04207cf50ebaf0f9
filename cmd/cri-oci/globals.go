package main

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/cri-oci/cri-oci/cmd/cri-oci/internal/enginelog"
	"github.com/cri-oci/cri-oci/oci"
)

// defaultRoot is apart from the daemon's state, which holds only what the daemon knows of.
const defaultRoot = "/run/cri-oci-cli"

// globals are runc's global flags. Only the container commands take them,
// before or after their name.
type globals struct {
	root      string
	systemd   bool
	logPath   string
	logFormat choice
	debug     bool
}

func (g *globals) addFlags(root *cobra.Command) *pflag.FlagSet {
	flags := pflag.NewFlagSet("global", pflag.ContinueOnError)
	g.logFormat = oneOf("text", "json")
	flags.StringVar(&g.root, "root", defaultRoot, "keep the state of containers in this `folder`")
	flags.BoolVar(&g.systemd, "systemd-cgroup", false, "have systemd make cgroups; cgroupsPath is then slice:prefix:name")
	flags.StringVar(&g.logPath, "log", "", "append errors and warnings to this `file`")
	flags.Var(&g.logFormat, "log-format", "format of the log")
	flags.BoolVar(&g.debug, "debug", false, "also log each command")
	flags.Var(new(oneOf("auto", "false")), "rootless", "accepted for runc's sake: cri-oci needs root")
	root.Flags().AddFlagSet(flags)
	return flags
}

func addContainerCommands(root *cobra.Command, g *globals, flags *pflag.FlagSet) {
	const group = "containers"
	root.AddGroup(&cobra.Group{ID: group, Title: "Container Commands:"})
	for _, cmd := range []*cobra.Command{
		newCreateCommand(g), newStartCommand(g), newRunCommand(g), newStateCommand(g), newKillCommand(g),
		newDeleteCommand(g), newExecCommand(g), newPauseCommand(g), newResumeCommand(g), newUpdateCommand(g),
		newPsCommand(g), newEventsCommand(g), newListCommand(g), newWaitCommand(g), newSpecCommand(), newFeaturesCommand(),
	} {
		cmd.GroupID = group
		cmd.Flags().AddFlagSet(flags)
		root.AddCommand(cmd)
	}
}

func (g *globals) log() *enginelog.Log {
	return &enginelog.Log{Path: g.logPath, JSON: g.logFormat.value == "json", Verbose: g.debug, Stderr: os.Stderr}
}

// withRuntime runs a command's body.
func (g *globals) withRuntime(do func(*oci.Runtime) error) error {
	log := g.log()
	log.Debug("command: %q", os.Args)
	runtime, err := oci.New(oci.Options{Root: g.root, Systemd: g.systemd, Warn: log.Warn})
	if err != nil {
		return err
	}
	defer runtime.Close()
	return do(runtime)
}

// onContainer makes the body of a command whose first argument is a container's ID.
// An error starts with the verb, as in "pause container web: ".
func (g *globals) onContainer(verb string, do func(ctx context.Context, c *oci.Container, rest []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		return g.withRuntime(func(runtime *oci.Runtime) error {
			c, err := runtime.Load(args[0])
			if err != nil {
				return err
			}
			return about(verb, c.ID(), do(cmd.Context(), c, args[1:]))
		})
	}
}

// about gives err, if there is one, its subject.
func about(verb, id string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s container %s: %w", verb, id, err)
}

// anyNumber is for idAnd.
const anyNumber = -1

// idAnd accepts a container's ID and up to more further arguments.
func idAnd(more int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		switch {
		case len(args) == 0:
			return fmt.Errorf("%s needs a container ID; usage: %s", cmd.Name(), cmd.UseLine())
		case more != anyNumber && len(args) > 1+more:
			return fmt.Errorf("argument %q is one too many; usage: %s", args[1+more], cmd.UseLine())
		}
		return nil
	}
}

// A choice is a flag with a few possible values.
type choice struct {
	value   string
	allowed []string
}

// oneOf returns a choice that has its first value.
func oneOf(allowed ...string) choice { return choice{allowed[0], allowed} }

func (c *choice) String() string { return c.value }
func (c *choice) Type() string   { return strings.Join(c.allowed, "|") }

func (c *choice) Set(value string) error {
	if !slices.Contains(c.allowed, value) {
		return fmt.Errorf("it must be %s", strings.Join(c.allowed, " or "))
	}
	c.value = value
	return nil
}
