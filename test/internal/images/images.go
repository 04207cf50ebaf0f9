// Package images builds small OCI images in memory. The same files always give
// the same digests.
package images

import (
	"archive/tar"
	"bytes"
	"encoding/json"
	"fmt"
	"runtime"
	"slices"

	"github.com/klauspost/compress/gzip"
	"github.com/opencontainers/go-digest"
	"github.com/opencontainers/image-spec/specs-go"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	_ "crypto/sha256" // for go-digest
)

// A File is one entry of a layer. Its size is taken from Data.
type File struct {
	tar.Header
	Data []byte
}

// Regular returns a file of root's. The mode may hold the set-ID bits, as in 0o4755.
func Regular(name string, mode int64, data string) File {
	return File{tar.Header{Typeflag: tar.TypeReg, Name: name, Mode: mode}, []byte(data)}
}

// Dir returns a folder of root's.
func Dir(name string, mode int64) File {
	return File{Header: tar.Header{Typeflag: tar.TypeDir, Name: name + "/", Mode: mode}}
}

// Symlink returns a symbolic link.
func Symlink(name, target string) File {
	return File{Header: tar.Header{Typeflag: tar.TypeSymlink, Name: name, Linkname: target, Mode: 0o777}}
}

// Link returns a hard link to an executable earlier in the same layer.
func Link(name, target string) File {
	return File{Header: tar.Header{Typeflag: tar.TypeLink, Name: name, Linkname: target, Mode: 0o755}}
}

// A Blob is content as a registry stores it.
type Blob struct {
	v1.Descriptor
	Bytes []byte
}

// NewBlob describes data.
func NewBlob(mediaType string, data []byte) Blob {
	return Blob{v1.Descriptor{MediaType: mediaType, Digest: digest.FromBytes(data), Size: int64(len(data))}, data}
}

// A Layer is a compressed archive, with the digest of what it holds.
type Layer struct {
	Blob
	DiffID digest.Digest
}

// NewLayer packs files with gzip. It panics on a header that tar cannot encode,
// which is a mistake in the test.
func NewLayer(files ...File) Layer {
	var packed bytes.Buffer
	archive := Tar(files...)
	zip := gzip.NewWriter(&packed)
	_, err := zip.Write(archive)
	must(err)
	must(zip.Close())
	return Layer{NewBlob(v1.MediaTypeImageLayerGzip, packed.Bytes()), digest.FromBytes(archive)}
}

// Tar returns files as a plain archive.
func Tar(files ...File) []byte {
	var archive bytes.Buffer
	w := tar.NewWriter(&archive)
	for _, f := range files {
		f.Size = int64(len(f.Data))
		must(w.WriteHeader(&f.Header))
		_, err := w.Write(f.Data)
		must(err)
	}
	must(w.Close())
	return archive.Bytes()
}

// An Image is a value: change a copy to derive another.
type Image struct {
	Config v1.ImageConfig
	Layers []Layer
}

// With returns the image with one more layer.
func (i Image) With(files ...File) Image {
	i.Layers = append(slices.Clip(i.Layers), NewLayer(files...))
	return i
}

// ConfigBlob returns the configuration, whose digest is the image's ID.
func (i Image) ConfigBlob() Blob {
	config := v1.Image{
		Platform: v1.Platform{OS: "linux", Architecture: runtime.GOARCH},
		Config:   i.Config,
		RootFS:   v1.RootFS{Type: "layers", DiffIDs: []digest.Digest{}},
	}
	for _, layer := range i.Layers {
		config.RootFS.DiffIDs = append(config.RootFS.DiffIDs, layer.DiffID)
	}
	data, err := json.Marshal(config)
	must(err)
	return NewBlob(v1.MediaTypeImageConfig, data)
}

// Manifest returns the image's OCI manifest.
func (i Image) Manifest() Blob {
	manifest := v1.Manifest{
		Versioned: specs.Versioned{SchemaVersion: 2},
		MediaType: v1.MediaTypeImageManifest,
		Config:    i.ConfigBlob().Descriptor,
		Layers:    []v1.Descriptor{},
	}
	for _, layer := range i.Layers {
		manifest.Layers = append(manifest.Layers, layer.Descriptor)
	}
	data, err := json.Marshal(manifest)
	must(err)
	return NewBlob(manifest.MediaType, data)
}

func must(err error) {
	if err != nil {
		panic(fmt.Errorf("build a test image: %w", err))
	}
}
