package main

import (
	"cmp"
	"context"
	"errors"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/cri-oci/cri-oci/cmd/cri-oci/internal/launch"
	"github.com/cri-oci/cri-oci/internal/bundle"
	"github.com/cri-oci/cri-oci/internal/bundle/profile"
	"github.com/cri-oci/cri-oci/oci"
)

func newCreateCommand(g *globals) *cobra.Command {
	o := createOptions{launch: launch.Options{Detach: true}}
	cmd := &cobra.Command{
		Use:   "create [flags] ID [BUNDLE]",
		Short: "Create a container, whose program waits for start",
		Args:  idAnd(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return g.withRuntime(func(runtime *oci.Runtime) error {
				return about("create", args[0], o.create(cmd.Context(), runtime, args, nil))
			})
		},
	}
	o.addFlags(cmd.Flags())
	return cmd
}

// createOptions are the flags that create and run share.
type createOptions struct {
	bundle       string
	profile      string
	verifyKeys   []string
	adoptOrphans bool
	launch       launch.Options
	executor     oci.CreateOptions
}

func (o *createOptions) addFlags(flags *pflag.FlagSet) {
	flags.StringVarP(&o.bundle, "bundle", "b", "", "the bundle's `folder` (default: the current one)")
	flags.BoolVar(&o.executor.NoPivot, "no-pivot", false, "enter the root without pivot_root, as a host on a ramdisk needs")
	flags.BoolVar(&o.executor.NoNewKeyring, "no-new-keyring", false, "let the container inherit the caller's session keyring")
	flags.StringArrayVar(&o.verifyKeys, "verify-key", nil, "refuse a bundle that the key in this `file` has not signed; repeatable")
	addProfileFlag(flags, &o.profile)
	o.launch.AddFlags(flags)
}

// create makes the container that args name and, if then is not nil, goes on
// with that. If either fails, no container is left.
func (o *createOptions) create(ctx context.Context, runtime *oci.Runtime, args []string,
	then func(context.Context, *oci.Container, *launch.Launch) error,
) error {
	runtime.Warm(ctx)
	b, listeners, err := o.loadBundle(ctx, args[1:])
	if err != nil {
		return err
	}
	if o.adoptOrphans {
		if err := adoptOrphans(b.Spec); err != nil {
			return err
		}
	}
	terminal := b.Spec.Process != nil && b.Spec.Process.Terminal
	l, ctx, err := launch.Prepare(ctx, o.launch, terminal, listeners)
	if err != nil {
		return err
	}
	defer l.Close()

	o.executor.Stdio = l.Stdio
	c, err := runtime.Create(ctx, args[0], b, o.executor)
	if err != nil {
		return err
	}
	if err = l.Announce(c.Process(), c.TakeTerminal()); err == nil && then != nil {
		err = then(ctx, c, l)
	}
	if _, ran := errors.AsType[exitCode](err); err == nil || ran {
		return err
	}
	l.Retract()
	return errors.Join(err, c.Delete(context.WithoutCancel(ctx)))
}

// loadBundle also returns how many sockets were passed for the container to listen on.
func (o *createOptions) loadBundle(ctx context.Context, args []string) (*oci.Bundle, int, error) {
	dir := cmp.Or(o.bundle, ".")
	if len(args) > 0 {
		if o.bundle != "" {
			return nil, 0, errors.New("the bundle is given twice: by --bundle and as an argument")
		}
		dir = args[0]
	}
	b, err := o.load(ctx, dir)
	if err != nil {
		return nil, 0, err
	}
	listeners, env, err := launch.Listeners()
	if p := b.Spec.Process; p != nil && listeners > 0 {
		p.Env = append(p.Env, env...)
	}
	return b.Bundle, listeners, err
}

// load verifies first, so that nothing parses a bundle that nobody trusted has signed.
func (o *createOptions) load(ctx context.Context, dir string) (*bundle.Bundle, error) {
	if len(o.verifyKeys) == 0 {
		return bundle.Load(dir, profile.Name(o.profile))
	}
	if _, err := new(digester).verify(ctx, dir, o.verifyKeys); err != nil {
		return nil, err
	}
	b, err := bundle.Load(dir, profile.Name(o.profile))
	if err != nil {
		return nil, err
	}
	return b, b.CheckCovered()
}
