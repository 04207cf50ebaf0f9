// Package archive reads the tar files of "docker save" and of OCI image layouts.
//
// It unpacks nothing: members are read where they lie, so their names never touch a file system.
package archive

import (
	"archive/tar"
	"context"
	"fmt"
	"io"
	"path"

	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/manifest"
)

const (
	maxMembers = 100_000
	maxName    = 512 // no member that matters has a longer one
	maxLinks   = 16
)

// Archive is an open tar file. It is a [manifest.Source].
type Archive struct {
	file    io.ReaderAt
	members map[string]member
}

type member struct {
	offset, size int64
	link         string // the name of the member that it stands for
}

// Open indexes an uncompressed tar file.
func Open(file *io.SectionReader) (*Archive, error) {
	a := &Archive{file: file, members: map[string]member{}}
	for r := tar.NewReader(file); len(a.members) < maxMembers; {
		h, err := r.Next()
		if err == io.EOF {
			return a, nil
		}
		if err != nil {
			return nil, errkind.Invalid.Errorf("it is not a complete tar file: %w", err)
		}
		switch name := clean(h.Name); {
		case len(name) > maxName || len(h.Linkname) > maxName:
		case h.Typeflag == tar.TypeReg:
			offset, _ := file.Seek(0, io.SeekCurrent)
			a.members[name] = member{offset: offset, size: h.Size}
		case h.Typeflag == tar.TypeLink, h.Typeflag == tar.TypeSymlink && path.IsAbs(h.Linkname):
			a.members[name] = member{link: clean(h.Linkname)}
		case h.Typeflag == tar.TypeSymlink: // Docker's way to store a layer once
			a.members[name] = member{link: path.Join(path.Dir(name), h.Linkname)}
		}
	}
	return nil, errkind.Invalid.Errorf("the archive has more than %d files", maxMembers)
}

func clean(name string) string { return path.Clean("/" + name) }

func (a *Archive) find(name string) (member, bool) {
	m, ok := a.members[clean(name)]
	for range maxLinks {
		if m.link == "" {
			return m, ok
		}
		m, ok = a.members[m.link]
	}
	return member{}, false
}

func (a *Archive) open(name string) (io.ReadCloser, error) {
	m, ok := a.find(name)
	if !ok {
		return nil, errkind.Invalid.Mark(fmt.Errorf("%.200q %w", name, manifest.ErrAbsent))
	}
	return io.NopCloser(io.NewSectionReader(a.file, m.offset, m.size)), nil
}

func (a *Archive) read(name string, limit int64) ([]byte, error) {
	r, err := a.open(name)
	if err != nil {
		return nil, err
	}
	return manifest.ReadAll(r, fmt.Sprintf("file %.200q", name), limit)
}

// memberAnnotation holds the file of a descriptor that [Archive.Images] made up for Docker's format.
const memberAnnotation = "member"

// OpenBlob returns a blob's content, which the caller must verify.
func (a *Archive) OpenBlob(_ context.Context, desc v1.Descriptor) (io.ReadCloser, error) {
	if name := desc.Annotations[memberAnnotation]; name != "" {
		return a.open(name)
	}
	return a.open(path.Join(v1.ImageBlobsDir, desc.Digest.Algorithm().String(), desc.Digest.Encoded()))
}

// OpenManifest is [Archive.OpenBlob]: an archive keeps both alike.
func (a *Archive) OpenManifest(ctx context.Context, desc v1.Descriptor) (io.ReadCloser, error) {
	return a.OpenBlob(ctx, desc)
}
