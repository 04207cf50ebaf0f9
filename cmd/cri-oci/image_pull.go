package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/cri-oci/cri-oci/image"
	"github.com/cri-oci/cri-oci/internal/imageref"
	"github.com/cri-oci/cri-oci/internal/imagerpc"
	"github.com/cri-oci/cri-oci/internal/progress"
	"github.com/cri-oci/cri-oci/internal/registry"
	"github.com/cri-oci/cri-oci/internal/textfile"
)

const maxPassword = 64 << 10

func newImagePullCommand(client *imagerpc.Client) *cobra.Command {
	var quiet, passwordStdin bool
	var username string
	cmd := &cobra.Command{
		Use:   "pull IMAGE",
		Short: "Pull an image",
		Long:  `Pull an image. Without --username, it uses the credentials that "docker login" has stored.`,
		Example: `  cri-oci image pull nginx
  cri-oci image pull --username robot --password-stdin registry.example.com/app:1.0 < password`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			credentials, err := pullCredentials(cmd.Context(), args[0], username, cmd.InOrStdin())
			if err != nil {
				return err
			}
			display := progress.New(os.Stderr)
			images, err := client.Pull(cmd.Context(), args[0], credentials, func(p image.Progress) {
				if !quiet {
					display.Show(layerBars(p))
				}
			})
			if err != nil {
				return err
			}
			if quiet && len(images) > 0 {
				_, err := fmt.Fprintln(cmd.OutOrStdout(), images[0].ID)
				return err
			}
			return reportImages(cmd.OutOrStdout(), "Pulled", images)
		},
	}
	cmd.Flags().BoolVarP(&quiet, "quiet", "q", false, "print only the image's ID")
	cmd.Flags().StringVarP(&username, "username", "u", "", "log in as this `user`")
	cmd.Flags().BoolVar(&passwordStdin, "password-stdin", false, "read the user's password from standard input")
	cmd.MarkFlagsRequiredTogether("username", "password-stdin")
	return cmd
}

func pullCredentials(ctx context.Context, name, username string, stdin io.Reader) (image.Credentials, error) {
	ref, err := imageref.Parse(name)
	if err != nil {
		return image.Credentials{}, err
	}
	if username == "" {
		stored, err := registry.DockerCredentials(ctx, ref.Host)
		return image.Credentials(stored), err
	}
	raw, err := io.ReadAll(io.LimitReader(stdin, maxPassword+1))
	if err == nil && len(raw) > maxPassword {
		err = errors.New("it is longer than 64 KiB")
	}
	if err == nil {
		raw, err = textfile.Decode(raw)
	}
	if err != nil {
		return image.Credentials{}, fmt.Errorf("read the password: %w", err)
	}
	return image.Credentials{Username: username, Password: strings.TrimRight(string(raw), "\r\n")}, nil
}

func layerBars(p image.Progress) []progress.Bar {
	bars := make([]progress.Bar, len(p.Layers))
	for i, l := range p.Layers {
		bars[i] = progress.Bar{Name: fmt.Sprintf("%.12s", l.Digest.Encoded()), Done: l.Done, Size: l.Size, Finished: l.Stored}
	}
	return bars
}
