package ship

import (
	"context"
	"encoding/json"
	"io"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/manifest"
)

const maxIndexDepth = 8

// Tag gives an image or a bundle another name. If that is in another repository, it is copied there.
func (c *Client) Tag(ctx context.Context, name, newName string) (digest.Digest, error) {
	from, err := c.open(ctx, name)
	if err != nil {
		return "", err
	}
	defer from.Close()
	to, err := c.openTag(ctx, newName)
	if err != nil {
		return "", err
	}
	defer to.Close()
	top, raw, err := from.Root(ctx)
	if err == nil && from.ref.Repository() != to.ref.Repository() {
		err = c.copyParts(ctx, from, to, raw, 0)
	}
	if err != nil {
		return "", err
	}
	return top.Digest, to.PushManifest(ctx, to.ref.Tag, top.MediaType, raw)
}

// copyParts copies all that a manifest or an index refers to.
func (c *Client) copyParts(ctx context.Context, from, to repository, raw []byte, depth int) error {
	var parts struct {
		Config            *v1.Descriptor
		Layers, Manifests []v1.Descriptor
	}
	if err := json.Unmarshal(raw, &parts); err != nil || depth > maxIndexDepth {
		return errkind.Invalid.Errorf("the manifest is malformed, or lies more than %d indexes deep", maxIndexDepth)
	}
	if parts.Config != nil {
		parts.Layers = append(parts.Layers, *parts.Config)
	}
	for _, blob := range parts.Layers {
		if err := c.copyBlob(ctx, from, to, blob); err != nil {
			return err
		}
	}
	for _, child := range parts.Manifests {
		if err := child.Digest.Validate(); err != nil {
			return errkind.Invalid.Errorf("a manifest's digest: %w", err)
		}
		raw, err := manifest.Read(ctx, from.OpenManifest, child, "manifest", manifest.MaxSize)
		if err == nil {
			err = c.copyParts(ctx, from, to, raw, depth+1)
		}
		if err == nil {
			err = to.PushManifest(ctx, child.Digest.String(), child.MediaType, raw)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (c *Client) copyBlob(ctx context.Context, from, to repository, blob v1.Descriptor) error {
	if err := blob.Digest.Validate(); err != nil {
		return errkind.Invalid.Errorf("a blob's digest: %w", err)
	}
	_, err := c.upload(ctx, to, blob.MediaType, func(w io.Writer) error {
		content, err := from.OpenBlob(ctx, blob)
		if err != nil {
			return err
		}
		defer content.Close()
		verifier := blob.Digest.Verifier()
		if _, err := io.CopyN(io.MultiWriter(w, verifier), content, blob.Size); err != nil || verifier.Verified() {
			return err
		}
		return errkind.Invalid.Errorf("blob %s does not match its digest", blob.Digest)
	})
	return err
}
