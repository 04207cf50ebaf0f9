// Package manifest reads the documents that describe an image: indexes, manifests and
// configurations, in OCI's and Docker's formats.
//
// Every document is checked against its digest and a size limit before it is parsed, and every
// digest that the package returns is well-formed, so it is safe in a path or a URL.
package manifest

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"

	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	// go-digest knows only the algorithms that are linked in.
	_ "crypto/sha256"
	_ "crypto/sha512"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// The limits, each well above anything real.
const (
	MaxSize       = 4 << 20  // bytes of a manifest or an index
	MaxConfigSize = 16 << 20 // bytes of a configuration
	MaxLayers     = 256
	maxDepth      = 8  // indexes inside each other
	maxVisits     = 64 // manifests read in search of one platform
)

// Docker's media types.
const (
	DockerManifest = "application/vnd.docker.distribution.manifest.v2+json"
	DockerList     = "application/vnd.docker.distribution.manifest.list.v2+json"
	DockerConfig   = "application/vnd.docker.container.image.v1+json"
)

// ErrPlatform means that an image is not for this machine.
var ErrPlatform = errkind.NotFound.Errorf("no match for platform")

// ErrAbsent is what a [Source] that is known to be partial, such as an archive, says of a
// manifest that it lacks. The search goes on with the next best.
var ErrAbsent = errors.New("is not in the archive")

// Source is a registry or an archive. What it returns need not be verified.
type Source interface {
	OpenManifest(ctx context.Context, desc v1.Descriptor) (io.ReadCloser, error)
	OpenBlob(ctx context.Context, desc v1.Descriptor) (io.ReadCloser, error)
}

// Manifest is an image's manifest, with only the layers that hold files.
type Manifest struct {
	Config      v1.Descriptor
	Layers      []v1.Descriptor
	Annotations map[string]string
}

// document is an index or a manifest. Content tells which, as mediaType is optional.
type document struct {
	SchemaVersion int               `json:"schemaVersion"`
	Manifests     []v1.Descriptor   `json:"manifests"`
	Config        *v1.Descriptor    `json:"config"`
	Layers        []v1.Descriptor   `json:"layers"`
	Annotations   map[string]string `json:"annotations"`
}

// Select returns the manifest for platform. root is a verified manifest or index.
func Select(ctx context.Context, source Source, root []byte, platform v1.Platform) (*Manifest, error) {
	s := search{source: source, platform: platform}
	return s.document(ctx, root, 0)
}

type search struct {
	source   Source
	platform v1.Platform
	visits   int
}

func (s *search) document(ctx context.Context, raw []byte, depth int) (*Manifest, error) {
	var doc document
	if err := json.Unmarshal(raw, &doc); err != nil {
		return nil, errkind.Invalid.Errorf("the manifest is not valid JSON: %w", err)
	}
	switch {
	case doc.SchemaVersion == 1:
		return nil, errkind.Unsupported.Errorf("the manifest is in Docker's obsolete schema 1; push the image again with a current tool")
	case doc.SchemaVersion > 2:
		return nil, errkind.Unsupported.Errorf("the manifest has schema version %d, and only 2 is known", doc.SchemaVersion)
	case doc.Config != nil && len(doc.Manifests) > 0:
		return nil, errkind.Invalid.Errorf("the manifest is both an image and an index")
	case doc.Config != nil:
		return doc.manifest()
	case doc.Manifests == nil:
		return nil, errkind.Invalid.Errorf("the manifest is neither an image nor an index")
	case depth >= maxDepth:
		return nil, errkind.Invalid.Errorf("indexes are nested more than %d deep", maxDepth)
	}
	return s.index(ctx, doc.Manifests, depth)
}

func (s *search) index(ctx context.Context, entries []v1.Descriptor, depth int) (*Manifest, error) {
	miss := fmt.Errorf("%w %s in the index, which has %s", ErrPlatform, platformName(s.platform), platformNames(entries))
	for _, desc := range candidates(entries, s.platform) {
		if s.visits++; s.visits > maxVisits {
			return nil, errkind.Invalid.Errorf("the index leads to more than %d manifests", maxVisits)
		}
		raw, err := Read(ctx, s.source.OpenManifest, desc, "manifest", MaxSize)
		if errors.Is(err, ErrAbsent) {
			miss = fmt.Errorf("%w %s: %w", ErrPlatform, platformName(s.platform), err)
			continue
		}
		if err != nil {
			return nil, err
		}
		m, err := s.document(ctx, raw, depth+1)
		if err == nil && desc.Platform == nil && len(entries) > 1 {
			err = s.checkPlatform(ctx, m)
		}
		if !errors.Is(err, ErrPlatform) {
			return m, err
		}
		miss = err
	}
	return nil, miss
}

// checkPlatform asks the configuration of an index's entry that states no platform.
func (s *search) checkPlatform(ctx context.Context, m *Manifest) error {
	config, err := m.ReadConfig(ctx, s.source)
	if err == nil && rank(config.Platform, s.platform) < 0 {
		err = fmt.Errorf("%w %s in the index, which has %s", ErrPlatform, platformName(s.platform), platformName(config.Platform))
	}
	return err
}

func (doc *document) manifest() (*Manifest, error) {
	switch doc.Config.MediaType {
	case v1.MediaTypeImageConfig, DockerConfig, "application/octet-stream", "":
	default:
		return nil, errkind.Unsupported.Errorf("it is an artifact of type %.100q, not a container image", doc.Config.MediaType)
	}
	if err := checkDigest(*doc.Config, "configuration"); err != nil {
		return nil, err
	}
	m := &Manifest{Config: *doc.Config, Annotations: doc.Annotations}
	for _, l := range doc.Layers {
		if strings.HasSuffix(l.MediaType, "+encrypted") {
			return nil, errkind.Unsupported.Errorf("encrypted layers are not supported")
		}
		if err := checkDigest(l, "layer"); err != nil {
			return nil, err
		}
		if isLayer(l.MediaType) {
			m.Layers = append(m.Layers, l)
		}
	}
	if len(m.Layers) > MaxLayers {
		return nil, errkind.Invalid.Errorf("the image has %d layers, and the limit is %d", len(m.Layers), MaxLayers)
	}
	return m, nil
}

func isLayer(mediaType string) bool {
	return mediaType == "" || strings.HasPrefix(mediaType, "application/vnd.oci.image.layer.") ||
		strings.HasPrefix(mediaType, "application/vnd.docker.image.rootfs.")
}

func checkDigest(desc v1.Descriptor, what string) error {
	if err := desc.Digest.Validate(); err != nil {
		return errkind.Invalid.Errorf("%s digest %.150q: %w", what, desc.Digest, err)
	}
	return nil
}

// ReadConfig fetches the configuration. Its diff IDs correspond to m.Layers.
func (m *Manifest) ReadConfig(ctx context.Context, source Source) (*v1.Image, error) {
	raw, err := Read(ctx, source.OpenBlob, m.Config, "configuration", MaxConfigSize)
	if err != nil {
		return nil, err
	}
	config, err := ParseConfig(raw)
	if err != nil {
		return nil, err
	}
	if n := len(config.RootFS.DiffIDs); n != len(m.Layers) {
		return nil, errkind.Invalid.Errorf("the manifest lists %d layers and the configuration %d", len(m.Layers), n)
	}
	return config, nil
}

// Read returns the verified content of a small document, called what in errors.
func Read(ctx context.Context, open func(context.Context, v1.Descriptor) (io.ReadCloser, error), desc v1.Descriptor, what string, limit int64) ([]byte, error) {
	if err := checkDigest(desc, what); err != nil {
		return nil, err
	}
	if desc.Size > limit {
		return nil, tooLarge(what, limit)
	}
	r, err := open(ctx, desc)
	if err != nil {
		return nil, fmt.Errorf("%s %s: %w", what, desc.Digest, err)
	}
	defer r.Close()
	raw, err := ReadAll(r, what, limit)
	if err != nil {
		return nil, err
	}
	if got := desc.Digest.Algorithm().FromBytes(raw); got != desc.Digest {
		return nil, errkind.Invalid.Errorf("the %s has digest %s, not %s", what, got, desc.Digest)
	}
	return raw, nil
}

// ReadAll reads a document of at most limit bytes.
func ReadAll(r io.Reader, what string, limit int64) ([]byte, error) {
	raw, err := io.ReadAll(io.LimitReader(r, limit+1))
	if err != nil {
		return nil, fmt.Errorf("read the %s: %w", what, err)
	}
	if int64(len(raw)) > limit {
		return nil, tooLarge(what, limit)
	}
	return raw, nil
}

func tooLarge(what string, limit int64) error {
	return errkind.Invalid.Errorf("the %s is larger than the limit of %d MiB", what, limit>>20)
}
