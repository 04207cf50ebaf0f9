package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/cri-oci/cri-oci/internal/imagerpc"
	"github.com/cri-oci/cri-oci/internal/progress"
)

func newImageCommand() *cobra.Command {
	var client imagerpc.Client
	cmd := &cobra.Command{
		Use:   "image",
		Short: "Pull, list, remove and import images, through the daemon",
		Args:  cobra.NoArgs,
		RunE:  func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.PersistentFlags().StringVar(&client.Endpoint, "endpoint", "unix:///run/cri-oci/cri-oci.sock", "the daemon's `socket`")
	cmd.AddCommand(newImagePullCommand(&client), newImageListCommand(&client), newImageRemoveCommand(&client), newImageImportCommand(&client))
	return cmd
}

func newImageListCommand(client *imagerpc.Client) *cobra.Command {
	var quiet, asJSON bool
	cmd := &cobra.Command{
		Use:     "ls",
		Aliases: []string{"list"},
		Short:   "List images",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			images, err := client.List(cmd.Context())
			switch {
			case err != nil:
				return err
			case asJSON:
				encoder := json.NewEncoder(cmd.OutOrStdout())
				encoder.SetIndent("", "  ")
				return encoder.Encode(append([]imagerpc.Image{}, images...))
			case quiet:
				for _, img := range images {
					_, err = fmt.Fprintln(cmd.OutOrStdout(), img.ID)
				}
				return err
			}
			return printImageTable(cmd.OutOrStdout(), images)
		},
	}
	cmd.Flags().BoolVarP(&quiet, "quiet", "q", false, "print only the IDs")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	cmd.MarkFlagsMutuallyExclusive("quiet", "json")
	return cmd
}

func printImageTable(out io.Writer, images []imagerpc.Image) error {
	var rows []string
	for _, img := range images {
		created, pinned := "-", "no"
		if img.Created != nil {
			created = img.Created.UTC().Format("2006-01-02")
		}
		if img.Pinned {
			pinned = "yes"
		}
		for _, name := range imageNames(img) {
			rows = append(rows, fmt.Sprintf("%s\t%.12s\t%s\t%s\t%s\n", name, img.ID.Encoded(), progress.Bytes(img.Size), created, pinned))
		}
	}
	slices.Sort(rows)
	table := tabwriter.NewWriter(out, 0, 0, 3, ' ', 0)
	_, err := io.WriteString(table, "NAME\tID\tSIZE\tCREATED\tPINNED\n"+strings.Join(rows, ""))
	return cmp.Or(err, table.Flush())
}

// imageNames returns the best names that an image has.
func imageNames(img imagerpc.Image) []string {
	switch {
	case len(img.Tags) > 0:
		return img.Tags
	case len(img.Digests) > 0:
		return img.Digests
	}
	return []string{"<none>"}
}

// reportImages prints what was done to each name of the images.
func reportImages(out io.Writer, done string, images []imagerpc.Image) (err error) {
	for _, img := range images {
		for _, name := range imageNames(img) {
			_, err = fmt.Fprintf(out, "%s %s (%.12s, %s)\n", done, name, img.ID.Encoded(), progress.Bytes(img.Size))
		}
	}
	return err
}

func newImageRemoveCommand(client *imagerpc.Client) *cobra.Command {
	return &cobra.Command{
		Use:     "rm IMAGE...",
		Aliases: []string{"remove"},
		Short:   "Remove images, by name or ID",
		Long:    "Remove images, each with all its names. Containers that use one keep its files.",
		Args:    cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, names []string) error {
			var errs []error
			var gone []string
			for _, name := range names {
				if slices.Contains(gone, name) {
					continue // with an earlier name of the same image
				}
				removed, err := client.Remove(cmd.Context(), name)
				errs = append(errs, err, reportImages(cmd.OutOrStdout(), "Removed", removed))
				for _, img := range removed {
					gone = slices.Concat(gone, img.Tags, img.Digests, []string{name, img.ID.String()})
				}
			}
			return errors.Join(errs...)
		},
	}
}

func newImageImportCommand(client *imagerpc.Client) *cobra.Command {
	var name string
	cmd := &cobra.Command{
		Use:   "import FILE|-",
		Short: `Import a "docker save" or OCI archive`,
		Long:  `Import the images of a "docker save" or OCI archive, plain or compressed with gzip, zstd or bzip2.`,
		Example: `  docker save my-app:1.0 | cri-oci image import -
  cri-oci image import --name example.com/my-app:1.0 my-app.oci.tar.gz`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			archive, err := openArchive(args[0])
			if err != nil {
				return err
			}
			defer archive.Close()
			images, err := client.Import(cmd.Context(), archive, name)
			return cmp.Or(err, reportImages(cmd.OutOrStdout(), "Imported", images))
		},
	}
	cmd.Flags().StringVar(&name, "name", "", "give the archive's one image this `tag` too")
	return cmd
}

func openArchive(path string) (*os.File, error) {
	if path == "-" {
		if term.IsTerminal(int(os.Stdin.Fd())) {
			return nil, errors.New("standard input is a terminal, not an archive")
		}
		return os.Stdin, nil
	}
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		return nil, fmt.Errorf("%s is a folder; for an OCI layout, use: tar -cC FOLDER . | cri-oci image import -", path)
	}
	return os.Open(path)
}
