package main

import (
	"context"
	"errors"
	"os"

	"github.com/spf13/cobra"

	"github.com/cri-oci/cri-oci/internal/bundle"
	"github.com/cri-oci/cri-oci/internal/bundle/sethash"
	"github.com/cri-oci/cri-oci/internal/bundle/signature"
	"github.com/cri-oci/cri-oci/oci"
)

func newBundleDigestCommand(g *globals) *cobra.Command {
	d := digester{globals: g}
	var listingPath string
	var changed []string
	digest := func(ctx context.Context, dir string) ([]byte, error) {
		if len(changed) > 0 {
			if listingPath == "" {
				return nil, errors.New("--changed needs the --listing of an earlier digest")
			}
			if err := bundle.CheckPresent(dir); err != nil {
				return nil, err
			}
			return sethash.UpdateFile(listingPath, dir, changed)
		}
		content, err := d.content(ctx, dir)
		if err == nil && listingPath != "" {
			err = content.Listing.Save(listingPath)
		}
		return content.Digest, err
	}
	cmd := bundleCommand("digest DIR", "Print a bundle's set hash", func(ctx context.Context, args []string) error {
		text, err := digest(ctx, args[0])
		if err == nil {
			_, err = os.Stdout.Write(text)
		}
		return err
	})
	d.addFlag(cmd)
	cmd.Flags().StringVar(&listingPath, "listing", "", "keep the hash of each resource in this `file`")
	cmd.Flags().StringArrayVar(&changed, "changed", nil, "read only this `path` from the bundle's top, and take the rest from the listing; repeatable")
	cmd.MarkFlagsMutuallyExclusive("program", "listing")
	return cmd
}

// digester computes what is signed, by the built-in set hash unless the user asks otherwise.
type digester struct {
	*globals
	program bool
}

func (d *digester) addFlag(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&d.program, "program", false, "run the bundle's own digest program, in a container with no network")
}

func (d *digester) content(ctx context.Context, dir string) (content signature.Content, err error) {
	if !d.program {
		return signature.Scan(dir)
	}
	err = d.withRuntime(func(runtime *oci.Runtime) (err error) {
		content.Digest, err = bundle.ProgramDigest(ctx, runtime, dir, os.Stderr)
		return err
	})
	return content, err
}
