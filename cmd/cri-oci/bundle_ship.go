package main

import (
	"context"
	"fmt"
	"os"

	"github.com/opencontainers/go-digest"
	"github.com/spf13/cobra"

	"github.com/cri-oci/cri-oci/internal/bundle/ship"
	"github.com/cri-oci/cri-oci/internal/config"
	"github.com/cri-oci/cri-oci/internal/progress"
)

func newBundleShipCommands() []*cobra.Command {
	var client ship.Client
	printing := func(name func(ctx context.Context, from, to string) (digest.Digest, error)) func(context.Context, []string) error {
		return func(ctx context.Context, args []string) error {
			manifest, err := name(ctx, args[0], args[1])
			if err == nil {
				fmt.Printf("%s@%s\n", args[1], manifest)
			}
			return err
		}
	}
	commands := []*cobra.Command{
		bundleCommand("push DIR REF", "Upload a bundle, without its runtime.json, as an image", printing(client.Push)),
		bundleCommand("pull REF DIR", "Download a pushed bundle, or make one from an ordinary image",
			func(ctx context.Context, args []string) error { return client.Pull(ctx, args[0], args[1]) }),
		bundleCommand("tag REF NEW", "Give a pushed bundle another name", printing(client.Tag)),
	}
	hostsDirs := config.Default().Image.HostsDirs
	for _, cmd := range commands {
		cmd.PreRun = func(*cobra.Command, []string) { client.Progress = progress.New(os.Stderr).Show }
		cmd.Flags().StringArrayVar(&client.HostsDirs, "hosts-dir", hostsDirs, "find mirrors and certificates in this `folder`; repeatable")
	}
	return commands
}
