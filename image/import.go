package image

import (
	"context"
	"fmt"
	"io"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/image/internal/archive"
	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/imageref"
	"github.com/cri-oci/cri-oci/internal/layer"
	"github.com/cri-oci/cri-oci/internal/manifest"
)

// Import stores the images of a "docker save" or OCI archive, compressed or not, under the names
// that it gives them. If name is not empty, the archive must hold one image, which gets that tag too.
//
// When one image fails, Import returns those before it, which stay.
func (s *Store) Import(ctx context.Context, r io.Reader, name string) ([]*Image, error) {
	var extra []imageref.Ref
	if name != "" {
		ref, err := imageref.Parse(name)
		if err != nil {
			return nil, err
		}
		if ref.Digest != "" {
			return nil, errkind.Invalid.Errorf("an imported image can be given a tag, not a digest")
		}
		extra = append(extra, ref)
	}
	images, err := s.importArchive(ctx, r, extra)
	if err != nil {
		err = markFull(fmt.Errorf("import: %w", err))
	}
	return images, err
}

func (s *Store) importArchive(ctx context.Context, r io.Reader, extra []imageref.Ref) (stored []*Image, err error) {
	file, size, err := s.spool(ctx, r)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	a, err := archive.Open(io.NewSectionReader(file, 0, size))
	if err != nil {
		return nil, err
	}
	found, err := a.Images(ctx, manifest.Host())
	if err != nil {
		return nil, err
	}
	if extra != nil && slices.ContainsFunc(found, func(i archive.Image) bool { return i.Manifest.Config.Digest != found[0].Manifest.Config.Digest }) {
		return nil, errkind.Invalid.Errorf("the archive holds several images, and one name cannot stand for them all")
	}
	for _, image := range found {
		var names []string
		for _, ref := range slices.Concat(image.Names, extra) {
			names = append(names, ref.String())
			if image.Digest != "" {
				names = append(names, ref.WithDigest(image.Digest).String())
			}
		}
		img, err := s.ingest(ctx, a, image.Manifest, names, &transfer{})
		if err != nil {
			return stored, err
		}
		stored = append(slices.DeleteFunc(stored, func(earlier *Image) bool { return earlier.ID == img.ID }), img)
	}
	return stored, nil
}

// spool writes the plain archive to a file that has no name, and so cannot be left behind.
// An archive says what its members are only at its end.
func (s *Store) spool(ctx context.Context, r io.Reader) (file *os.File, size int64, err error) {
	if err := s.makeFolders(); err != nil {
		return nil, 0, err
	}
	if file, err = os.OpenFile(s.dir, os.O_RDWR|unix.O_TMPFILE, 0o600); err != nil {
		return nil, 0, err
	}
	plain, err := layer.Decompress(contextReader{ctx, r})
	if err == nil {
		defer plain.Close()
		size, err = io.Copy(file, plain)
	}
	if err != nil {
		_ = file.Close()
		return nil, 0, err
	}
	return file, size, nil
}

type contextReader struct {
	ctx context.Context
	r   io.Reader
}

func (c contextReader) Read(p []byte) (int, error) {
	if c.ctx.Err() != nil {
		return 0, context.Cause(c.ctx)
	}
	return c.r.Read(p)
}
