package ship

import (
	"archive/tar"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"
	"strings"
	"time"

	"github.com/klauspost/compress/gzip"
	"github.com/opencontainers/go-digest"
	"github.com/opencontainers/image-spec/specs-go"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/cri-oci/cri-oci/internal/bundle"
	"github.com/cri-oci/cri-oci/internal/bundle/sethash"
	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/layer"
	"github.com/cri-oci/cri-oci/internal/manifest"
	"github.com/cri-oci/cri-oci/internal/treecopy"
)

// Push uploads the bundle in dir, without its runtime.json, and returns the manifest's digest.
func (c *Client) Push(ctx context.Context, dir, name string) (_ digest.Digest, err error) {
	b, err := bundle.ReadConfig(dir)
	if err != nil {
		return "", err
	}
	root, inside := b.Contains(b.RootPath())
	if !inside || root != filepath.Clean(b.Spec.Root.Path) || strings.Contains(root, "/") {
		return "", errkind.Invalid.Errorf("root.path: a bundle that travels needs the name of a folder at its top")
	}
	repo, err := c.openTag(ctx, name)
	if err != nil {
		return "", err
	}
	defer repo.Close()
	listing, err := sethash.Scan(b.Dir)
	if err != nil {
		return "", err
	}
	envelope, err := os.MkdirTemp("", "cri-oci-envelope-")
	if err != nil {
		return "", err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(envelope)) }()
	if err := fillEnvelope(ctx, envelope, b.Dir, root, listing); err != nil {
		return "", err
	}
	image := v1.Manifest{Versioned: specs.Versioned{SchemaVersion: 2}, MediaType: v1.MediaTypeImageManifest, Annotations: map[string]string{
		versionAnnotation: formatVersion, rootAnnotation: root, digestAnnotation: strings.TrimSpace(string(listing.Digest())),
	}}
	return c.pushImage(ctx, repo, image, imageConfig(b),
		func(w io.Writer) error { return layer.Pack(w, filepath.Join(b.Dir, root)) },
		func(w io.Writer) error { return layer.Pack(w, envelope) },
		hideEnvelope)
}

func fillEnvelope(ctx context.Context, envelope, dir, root string, listing sethash.Listing) error {
	top, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer top.Close()
	if err := os.MkdirAll(filepath.Join(envelope, envelopeFiles), 0o700); err != nil {
		return err
	}
	err = treecopy.Copy(ctx, filepath.Join(envelope, envelopeFiles), top, func(name string) bool {
		return path.Dir(name) == root || name == bundle.RuntimeFile || name == bundle.OriginFile
	})
	if err == nil {
		err = os.WriteFile(filepath.Join(envelope, envelopeListing), listing.Bytes(), 0o600)
	}
	// With no time of its own in it, the same bundle gives the same image.
	epoch := time.Unix(0, 0)
	return errors.Join(err, os.Chtimes(filepath.Join(envelope, envelopeListing), epoch, epoch), os.Chtimes(filepath.Join(envelope, envelopeDir), epoch, epoch))
}

func hideEnvelope(w io.Writer) error {
	archive := tar.NewWriter(w)
	return errors.Join(archive.WriteHeader(&tar.Header{Typeflag: tar.TypeReg, Name: ".wh." + envelopeDir}), archive.Close())
}

// imageConfig lets a pod run the bundle's first process.
func imageConfig(b *bundle.Bundle) v1.Image {
	config := v1.Image{Platform: manifest.Host(), RootFS: v1.RootFS{Type: "layers"}}
	if p := b.Spec.Process; p != nil {
		config.Config = v1.ImageConfig{Cmd: p.Args, Env: p.Env, WorkingDir: p.Cwd, User: fmt.Sprintf("%d:%d", p.User.UID, p.User.GID)}
	}
	return config
}

func (c *Client) pushImage(ctx context.Context, repo repository, image v1.Manifest, config v1.Image, layers ...func(io.Writer) error) (digest.Digest, error) {
	for _, pack := range layers {
		plain := digest.Canonical.Digester()
		blob, err := c.upload(ctx, repo, v1.MediaTypeImageLayerGzip, func(w io.Writer) error {
			compressed := gzip.NewWriter(w)
			return errors.Join(pack(interruptible{ctx, io.MultiWriter(compressed, plain.Hash())}), compressed.Close())
		})
		if err != nil {
			return "", err
		}
		image.Layers, config.RootFS.DiffIDs = append(image.Layers, blob), append(config.RootFS.DiffIDs, plain.Digest())
	}
	var err error
	if image.Config, err = c.upload(ctx, repo, v1.MediaTypeImageConfig, func(w io.Writer) error { return json.NewEncoder(w).Encode(config) }); err != nil {
		return "", err
	}
	raw, err := json.Marshal(image)
	if err != nil {
		return "", err
	}
	return digest.FromBytes(raw), repo.PushManifest(ctx, repo.ref.Tag, image.MediaType, raw)
}

// interruptible is a writer that fails once its context has ended.
type interruptible struct {
	ctx context.Context
	io.Writer
}

func (w interruptible) Write(p []byte) (int, error) {
	if err := w.ctx.Err(); err != nil {
		return 0, err
	}
	return w.Writer.Write(p)
}
