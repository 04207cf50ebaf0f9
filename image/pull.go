package image

import (
	"context"
	"fmt"
	"io"
	"sync/atomic"

	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/cri-oci/cri-oci/internal/imageref"
	"github.com/cri-oci/cri-oci/internal/manifest"
	"github.com/cri-oci/cri-oci/internal/progress"
	"github.com/cri-oci/cri-oci/internal/registry"
)

// ErrPlatform is the error, of the kind NotFound, of an image that is not for this machine.
var ErrPlatform = manifest.ErrPlatform

// Credentials are a user's for one registry. They are sent to no other host, not even its mirror.
type Credentials struct {
	Username, Password string
	IdentityToken      string // an OAuth 2 refresh token, traded for bearer tokens
	RegistryToken      string // a bearer token, sent as it is
	Server             string // the host or URL that they are for; if empty, the image's registry
}

// PullOptions modify one pull.
type PullOptions struct {
	Credentials Credentials
	// Progress is called several times a second, on another goroutine, and never after the pull returns.
	Progress func(Progress)
}

// Pull fetches an image, and returns once it is safe on disk. A pull that fails leaves nothing.
//
// Its error is of the kind NotFound, Unauthorized, Unavailable (the registry), Exhausted (the
// disk), Invalid or Unsupported (the name or the image).
func (s *Store) Pull(ctx context.Context, name string, opts PullOptions) (*Image, error) {
	ref, err := imageref.Parse(name)
	if err != nil {
		return nil, err
	}
	t := s.beginTransfer(ref.String(), opts.Progress)
	img, err := s.pull(ctx, ref, opts.Credentials, t)
	s.endTransfer(t, err)
	if err != nil {
		return nil, markFull(fmt.Errorf("pull %s: %w", ref, err))
	}
	return img, nil
}

func (s *Store) pull(ctx context.Context, ref imageref.Ref, credentials Credentials, t *transfer) (*Image, error) {
	settings := s.settings.Load()
	repo, err := registry.Open(ref, registry.Options{
		HostsDirs: settings.HostsDirs, Credentials: registry.Credentials(credentials),
		StallTimeout: settings.StallTimeout, AllowForeignURLs: settings.AllowForeignURLs,
	})
	if err != nil {
		return nil, err
	}
	defer repo.Close()
	if img := s.unchanged(ctx, repo, ref); img != nil {
		return img, nil
	}
	root, raw, err := repo.Root(ctx)
	if err != nil {
		return nil, err
	}
	m, err := manifest.Select(ctx, repo, raw, manifest.Host())
	if err != nil {
		return nil, err
	}
	names := []string{ref.String(), ref.WithDigest(root.Digest).String()}
	return s.ingest(ctx, countedSource{repo, &s.counters.downloaded}, m, names, t)
}

// unchanged returns the stored image if the registry confirms that its tag has not moved.
func (s *Store) unchanged(ctx context.Context, repo *registry.Repository, ref imageref.Ref) *Image {
	if _, err := s.Resolve(ref.String()); err != nil || ref.Digest != "" {
		return nil
	}
	current := repo.Peek(ctx)
	s.mu.RLock()
	defer s.mu.RUnlock()
	if e := s.names[ref.String()]; e != nil && current != "" && e == s.names[ref.WithDigest(current).String()] {
		return e.view
	}
	return nil
}

// countedSource counts the bytes of blobs.
type countedSource struct {
	manifest.Source
	count *atomic.Int64
}

func (s countedSource) OpenBlob(ctx context.Context, desc v1.Descriptor) (io.ReadCloser, error) {
	blob, err := s.Source.OpenBlob(ctx, desc)
	if err != nil {
		return nil, err
	}
	return progress.Count(blob, s.count), nil
}
