package main

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"
	"golang.org/x/sync/errgroup"

	"github.com/cri-oci/cri-oci/test/internal/images"
	"github.com/cri-oci/cri-oci/test/internal/tools"
)

const (
	largeLayers = 6
	smallFile   = 64 << 10
	smallFiles  = 20_000      // so many files up to that size,
	largeBytes  = 500_000_000 // and so many bytes of larger ones
	hugeFile    = 64 << 20    // which would make one layer of one file
)

// large is the same files as six layers and as one.
type large struct {
	six, one images.Image
	summary  string
}

// largeImages are made of this machine's own programs, libraries and data.
var largeImages = sync.OnceValues(func() (l large, err error) {
	files, total, err := chooseFiles("/usr", tools.Dir())
	if err != nil {
		return l, err
	}
	parts := make([][]realFile, largeLayers)
	var placed int64
	for _, f := range files {
		i := min(placed*largeLayers/total, largeLayers-1)
		parts[i], placed = append(parts[i], f), placed+f.size
	}
	// Gzip members may follow each other, so each part is compressed once for both images.
	members := make([][]byte, largeLayers)
	var group errgroup.Group
	for i, part := range parts {
		group.Go(func() (err error) {
			members[i], err = compress(func(w io.Writer) error { return writeEntries(w, part) })
			return err
		})
	}
	end, err := compress(func(w io.Writer) error { return tar.NewWriter(w).Close() })
	if err := errors.Join(err, group.Wait()); err != nil {
		return l, err
	}
	for _, member := range members {
		l.six.Layers = append(l.six.Layers, gzipLayer(member, end))
	}
	l.one.Layers = []images.Layer{gzipLayer(append(members, end)...)}
	l.summary = fmt.Sprintf("%d MB (%d MB gzip, %d files)", total/1e6, l.one.Layers[0].Size/1e6, len(files))
	return l, nil
})

type realFile struct {
	path string
	size int64
}

func chooseFiles(roots ...string) (files []realFile, total int64, err error) {
	var small, bulk int64
	for _, root := range roots {
		err := filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
			if err != nil || !entry.Type().IsRegular() {
				return err
			}
			info, err := entry.Info()
			switch {
			case err != nil:
				return err
			case info.Size() <= smallFile && small < smallFiles:
				small++
			case info.Size() > smallFile && info.Size() <= hugeFile && bulk < largeBytes:
				bulk += info.Size()
			default:
				return nil
			}
			files, total = append(files, realFile{path, info.Size()}), total+info.Size()
			return nil
		})
		if err != nil || small == smallFiles && bulk >= largeBytes {
			return files, total, err
		}
	}
	return nil, 0, fmt.Errorf("%v hold too little for the large image: %d small files, and %d bytes of others", roots, small, bulk)
}

// writeEntries writes files and their folders, and leaves the archive open.
func writeEntries(w io.Writer, files []realFile) error {
	archive, written := tar.NewWriter(w), map[string]bool{"/": true}
	for _, f := range files {
		var headers []*tar.Header
		for dir := filepath.Dir(f.path); !written[dir]; dir = filepath.Dir(dir) {
			headers, written[dir] = slices.Insert(headers, 0, &tar.Header{Name: dir[1:] + "/", Mode: 0o755}), true
		}
		data, err := os.ReadFile(f.path)
		for _, h := range append(headers, &tar.Header{Name: f.path[1:], Mode: 0o644, Size: int64(len(data))}) {
			err = errors.Join(err, archive.WriteHeader(h))
		}
		if err == nil {
			_, err = archive.Write(data)
		}
		if err != nil {
			return err
		}
	}
	return archive.Flush()
}

// compress uses the compressor and the level that Docker and BuildKit use.
func compress(write func(io.Writer) error) ([]byte, error) {
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	err := errors.Join(write(w), w.Close())
	return packed.Bytes(), err
}

// gzipLayer joins members that [compress] made, which cannot fail to decompress.
func gzipLayer(members ...[]byte) images.Layer {
	blob := images.NewBlob(v1.MediaTypeImageLayerGzip, slices.Concat(members...))
	plain, _ := gzip.NewReader(bytes.NewReader(blob.Bytes))
	diffID, _ := digest.FromReader(plain)
	return images.Layer{Blob: blob, DiffID: diffID}
}
