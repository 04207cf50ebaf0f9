// Package ship moves bundles through OCI registries.
//
// A pushed bundle is an ordinary image of three layers: its root file system; an envelope with
// the rest of the bundle; and a whiteout that hides the envelope from a container.
// So any registry keeps it, any tool copies it, and any runtime runs it.
package ship

import (
	"context"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/imageref"
	"github.com/cri-oci/cri-oci/internal/progress"
	"github.com/cri-oci/cri-oci/internal/registry"
)

// The manifest's annotations that mark an image as a bundle.
const (
	versionAnnotation = "cri-oci.bundle.version"
	digestAnnotation  = "cri-oci.bundle.digest"
	rootAnnotation    = "cri-oci.bundle.root"
	formatVersion     = "1"
)

// The envelope's folder, and the two things in it.
const (
	envelopeDir     = ".cri-oci-bundle"
	envelopeFiles   = envelopeDir + "/files"
	envelopeListing = envelopeDir + "/listing"
)

// Client talks to registries with the user's Docker credentials.
type Client struct {
	HostsDirs []string
	Progress  func([]progress.Bar) // may be nil

	bars []progress.Bar
}

type repository struct {
	*registry.Repository
	ref imageref.Ref
}

func (c *Client) open(ctx context.Context, name string) (repository, error) {
	ref, err := imageref.Parse(name)
	if err != nil {
		return repository{}, err
	}
	credentials, err := registry.DockerCredentials(ctx, ref.Host)
	if err != nil {
		return repository{}, err
	}
	repo, err := registry.Open(ref, registry.Options{HostsDirs: c.HostsDirs, Credentials: credentials})
	return repository{repo, ref}, err
}

// openTag is open for a name that is about to be given.
func (c *Client) openTag(ctx context.Context, name string) (repository, error) {
	repo, err := c.open(ctx, name)
	if err == nil && repo.ref.Digest != "" {
		repo.Close()
		return repo, errkind.Invalid.Errorf("%s has a digest, and only a tag can be given to an image", name)
	}
	return repo, err
}
