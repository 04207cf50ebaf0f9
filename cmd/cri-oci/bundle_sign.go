package main

import (
	"bytes"
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/cri-oci/cri-oci/internal/bundle"
	"github.com/cri-oci/cri-oci/internal/bundle/signature"
	"github.com/cri-oci/cri-oci/internal/textfile"
)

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
