// Package ship moves bundles through OCI registries.
//
// A pushed bundle is an ordinary image of three layers: its root file system; an envelope with
// the rest of the bundle; and a whiteout that hides the envelope from a container.
// So any registry keeps it, any tool copies it, and any runtime runs it.
package ship

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"sync/atomic"
	"time"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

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

// track shows a bar for one blob while transfer runs, which counts its bytes in done.
func (c *Client) track(blob v1.Descriptor, transfer func(done *atomic.Int64) error) error {
	var done atomic.Int64
	if c.Progress == nil {
		return transfer(&done)
	}
	c.bars = append(c.bars, progress.Bar{Name: fmt.Sprintf("%.12s", blob.Digest.Encoded()), Size: blob.Size})
	bar, result := &c.bars[len(c.bars)-1], make(chan error)
	go func() { result <- transfer(&done) }()
	for {
		select {
		case err := <-result:
			if bar.Finished = err == nil; bar.Finished {
				bar.Done = bar.Size
			}
			c.Progress(c.bars)
			return err
		case <-time.After(100 * time.Millisecond):
			bar.Done = done.Load()
			c.Progress(c.bars)
		}
	}
}

// countingFile notes how far it has been read.
type countingFile struct {
	io.ReaderAt
	done *atomic.Int64
}

func (f countingFile) ReadAt(p []byte, offset int64) (int, error) {
	n, err := f.ReaderAt.ReadAt(p, offset)
	f.done.Store(offset + int64(n))
	return n, err
}

type countingStream struct {
	io.ReadCloser
	done *atomic.Int64
}

func (s countingStream) Read(p []byte) (int, error) {
	n, err := s.ReadCloser.Read(p)
	s.done.Add(int64(n))
	return n, err
}

// upload spools what write produces, because an upload needs its digest first and may be retried.
func (c *Client) upload(ctx context.Context, repo repository, mediaType string, write func(io.Writer) error) (v1.Descriptor, error) {
	spool, err := os.CreateTemp("", "cri-oci-blob-")
	if err != nil {
		return v1.Descriptor{}, err
	}
	defer spool.Close()
	digester := digest.Canonical.Digester()
	if err := errors.Join(os.Remove(spool.Name()), write(io.MultiWriter(spool, digester.Hash()))); err != nil {
		return v1.Descriptor{}, err
	}
	blob := v1.Descriptor{MediaType: mediaType, Digest: digester.Digest()}
	if blob.Size, err = spool.Seek(0, io.SeekCurrent); err != nil {
		return blob, err
	}
	return blob, c.track(blob, func(done *atomic.Int64) error { return repo.PushBlob(ctx, blob, countingFile{spool, done}) })
}
