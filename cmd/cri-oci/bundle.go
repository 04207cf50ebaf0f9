package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/cri-oci/cri-oci/internal/bundle"
	"github.com/cri-oci/cri-oci/internal/bundle/profile"
	"github.com/cri-oci/cri-oci/internal/config"
	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/oci"
	"github.com/cri-oci/cri-oci/sandbox"
)

func newBundleCommand(g *globals) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "bundle",
		Short: "Check, split, sign, snapshot and ship bundles",
		Args:  cobra.NoArgs,
		RunE:  func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.PersistentFlags().StringVar(&g.root, "root", defaultRoot, "the state `folder` of the container commands")
	cmd.AddCommand(
		bundleCommand("validate DIR", "List every problem of a bundle", validateBundle),
		newBundleConvertCommand(g),
		bundleCommand("split DIR", "Move what is this host's from config.json to runtime.json",
			func(_ context.Context, args []string) error { return bundle.SplitFiles(args[0]) }),
		bundleCommand("join DIR", "Put config.json and runtime.json together again",
			func(_ context.Context, args []string) error { return bundle.JoinFiles(args[0]) }),
		bundleCommand("apply CONTAINER", "Give a running container the limits that its runtime.json has now",
			func(ctx context.Context, args []string) error {
				return withContainer(g.root, args[0], func(c *oci.Container) error { return bundle.Apply(ctx, c) })
			}),
		newBundleDigestCommand(g), newBundleSignCommand(g), newBundleVerifyCommand(g), newBundleSealCommand(g),
		newBundleSnapshotCommand(g),
		bundleCommand("copy SRC DST", "Copy a bundle with every attribute, sharing blocks where possible",
			func(ctx context.Context, args []string) error { return bundle.Copy(ctx, args[1], args[0]) }),
	)
	cmd.AddCommand(newBundleShipCommands()...)
	return cmd
}

// bundleCommand makes a command that takes the arguments that usage names.
// If it needs to clean up, an interrupt ends its context, and only a second one ends the program.
func bundleCommand(usage, short string, run func(ctx context.Context, args []string) error) *cobra.Command {
	return &cobra.Command{
		Use: usage, Short: short,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) != strings.Count(usage, " ") {
				return fmt.Errorf("usage: %s", cmd.UseLine())
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			ctx := cmd.Context()
			if needsCleanUp(cmd) {
				var stop context.CancelFunc
				ctx, stop = signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
				defer stop()
				context.AfterFunc(ctx, stop)
			}
			err := run(ctx, args)
			if _, silent := errors.AsType[exitCode](err); err == nil || silent {
				return err
			}
			return fmt.Errorf("%s %s: %w", cmd.Name(), args[0], err)
		},
	}
}

// needsCleanUp is false for a command that takes the built-in digest, and not a program's.
// It replaces each file whole, and would read to the end of the bundle whatever its context said.
func needsCleanUp(cmd *cobra.Command) bool {
	program := cmd.Flags().Lookup("program")
	return program == nil || program.Changed
}

func validateBundle(_ context.Context, args []string) error {
	found := bundle.Validate(args[0])
	for _, problem := range found {
		fmt.Println(problem)
	}
	if len(found) > 0 {
		return exitCode(1)
	}
	return nil
}

func newBundleConvertCommand(g *globals) *cobra.Command {
	var chosen string
	cmd := bundleCommand("convert DIR", "Print the current spec of a bundle in any format", func(_ context.Context, args []string) error {
		b, err := bundle.Load(args[0], profile.Name(chosen))
		if err != nil {
			return err
		}
		if lost := b.Unconverted(); lost != "" {
			g.log().Warn(fmt.Errorf("the spec has no place for %s", lost))
		}
		encoder := json.NewEncoder(os.Stdout)
		encoder.SetEscapeHTML(false)
		encoder.SetIndent("", "  ")
		return encoder.Encode(b.Spec)
	})
	addProfileFlag(cmd.Flags(), &chosen)
	return cmd
}

func addProfileFlag(flags *pflag.FlagSet, chosen *string) {
	flags.StringVar(chosen, "profile", "", "apply this security `profile`: default, privileged or untrusted")
}

func newBundleSnapshotCommand(g *globals) *cobra.Command {
	var stateDir string
	cmd := bundleCommand("snapshot CONTAINER DIR", "Make a bundle of a running container, which is paused meanwhile",
		func(ctx context.Context, args []string) error {
			found := false
			snapshot := func(podState string) func(*oci.Container) error {
				return func(c *oci.Container) error {
					found = true
					return bundle.Snapshot(ctx, c, args[1], podState)
				}
			}
			err := withContainer(g.root, args[0], snapshot(""))
			if found || !errors.Is(err, errkind.NotFound) {
				return err
			}
			if stateDir, err = filepath.Abs(stateDir); err != nil {
				return err
			}
			return withContainer(sandbox.ExecutorRoot(stateDir), args[0], snapshot(stateDir))
		})
	cmd.Flags().StringVar(&stateDir, "state-dir", config.Default().StateDir, "the daemon's state `folder`, for a pod's container")
	return cmd
}

// withContainer also takes the beginning of an ID, as crictl prints it.
func withContainer(root, id string, do func(*oci.Container) error) error {
	runtime, err := oci.New(oci.Options{Root: root})
	if err != nil {
		return err
	}
	defer runtime.Close()
	ids, err := runtime.List()
	if err != nil {
		return err
	}
	const shortestPrefix = 8 // a name such as "web" must not find "web-2"
	if ids = slices.DeleteFunc(ids, func(other string) bool { return !strings.HasPrefix(other, id) }); len(ids) == 1 && len(id) >= shortestPrefix {
		id = ids[0]
	}
	c, err := runtime.Load(id)
	if err != nil {
		return err
	}
	return do(c)
}
