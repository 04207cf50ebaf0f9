package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/cri-oci/cri-oci/internal/atomicfile"
	"github.com/cri-oci/cri-oci/internal/bundle"
	"github.com/cri-oci/cri-oci/internal/bundle/sethash"
	"github.com/cri-oci/cri-oci/internal/bundle/signature"
	"github.com/cri-oci/cri-oci/internal/textfile"
	"github.com/cri-oci/cri-oci/oci"
)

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

func newBundleDigestCommand(g *globals) *cobra.Command {
	d := digester{globals: g}
	var listingPath string
	var changed []string
	cmd := bundleCommand("digest DIR", "Print a bundle's set hash", func(ctx context.Context, args []string) (err error) {
		var content signature.Content
		if len(changed) > 0 {
			content, err = updateListing(args[0], listingPath, changed)
		} else {
			content, err = d.content(ctx, args[0])
		}
		if err == nil && listingPath != "" {
			err = atomicfile.Write(listingPath, content.Listing.Bytes(), 0o600)
		}
		if err == nil {
			_, err = os.Stdout.Write(content.Digest)
		}
		return err
	})
	d.addFlag(cmd)
	cmd.Flags().StringVar(&listingPath, "listing", "", "keep the hash of each resource in this `file`")
	cmd.Flags().StringArrayVar(&changed, "changed", nil, "read only this `path` from the bundle's top, and take the rest from the listing; repeatable")
	cmd.MarkFlagsMutuallyExclusive("program", "listing")
	return cmd
}

func updateListing(dir, path string, changed []string) (signature.Content, error) {
	if path == "" {
		return signature.Content{}, errors.New("--changed needs the --listing of an earlier digest")
	}
	text, err := textfile.Read(path, sethash.MaxListingSize)
	if err != nil {
		return signature.Content{}, err
	}
	listing, err := sethash.Parse(text)
	if err != nil {
		return signature.Content{}, fmt.Errorf("%s: %w", path, err)
	}
	if _, err := os.Stat(dir); err != nil { // or every changed file would seem to be removed
		return signature.Content{}, err
	}
	if listing, err = listing.Update(dir, changed); err != nil {
		return signature.Content{}, err
	}
	return signature.Content{Digest: listing.Digest(), Listing: listing}, nil
}

func newBundleSignCommand(g *globals) *cobra.Command {
	return signingCommand(g, "sign DIR", "Sign a bundle's digest", func(string) error { return nil })
}

func newBundleSealCommand(g *globals) *cobra.Command {
	return signingCommand(g, "seal DIR", "Make a bundle's root read-only when it runs, and sign it", bundle.Freeze)
}

func signingCommand(g *globals, usage, short string, prepare func(dir string) error) *cobra.Command {
	d := digester{globals: g}
	var keyPath, passphrasePath, name string
	cmd := bundleCommand(usage, short, func(ctx context.Context, args []string) error {
		key, err := readSigningKey(keyPath, passphrasePath)
		if err != nil {
			return err
		}
		if err := prepare(args[0]); err != nil {
			return err
		}
		content, err := d.content(ctx, args[0])
		if err != nil {
			return err
		}
		written, err := signature.Sign(args[0], name, key, content)
		if err == nil {
			fmt.Println("Wrote", written)
		}
		return err
	})
	d.addFlag(cmd)
	cmd.Flags().StringVar(&keyPath, "key", "", "the private key's `file`: OpenPGP, PEM or JWK")
	cmd.Flags().StringVar(&passphrasePath, "passphrase-file", "", "unlock an OpenPGP key with the first line of this `file`")
	cmd.Flags().StringVar(&name, "name", "signature", "the `name` of the signature's file, so that several can sign in one scheme")
	_ = cmd.MarkFlagRequired("key") // it was just declared
	return cmd
}

func readSigningKey(path, passphrasePath string) (key signature.Key, err error) {
	var passphrase []byte
	if passphrasePath != "" {
		if passphrase, err = textfile.Read(passphrasePath, maxPassword); err != nil {
			return nil, err
		}
		passphrase, _, _ = bytes.Cut(passphrase, []byte("\n"))
	}
	if key, err = signature.ReadKey(path, bytes.TrimSuffix(passphrase, []byte("\r"))); err != nil {
		return nil, err
	}
	return key, signature.CheckCanSign(key) // before a bundle is changed or read for it
}

func newBundleVerifyCommand(g *globals) *cobra.Command {
	d := digester{globals: g}
	var keyPaths []string
	cmd := bundleCommand("verify DIR", "Check that a given key has signed a bundle as it is", func(ctx context.Context, args []string) error {
		signer, err := d.verify(ctx, args[0], keyPaths)
		if err == nil {
			fmt.Println("Verified:", signer)
		}
		return err
	})
	d.addFlag(cmd)
	cmd.Flags().StringArrayVar(&keyPaths, "key", nil, "trust the public key or certificate in this `file`; repeatable")
	_ = cmd.MarkFlagRequired("key") // it was just declared
	return cmd
}

func (d *digester) verify(ctx context.Context, dir string, keyPaths []string) (signer string, err error) {
	keys := make([]signature.Key, len(keyPaths))
	for i, path := range keyPaths {
		if keys[i], err = signature.ReadKey(path, nil); err != nil {
			return "", err
		}
	}
	content, err := d.content(ctx, dir)
	if err != nil {
		return "", err
	}
	return signature.Verify(dir, keys, content)
}
