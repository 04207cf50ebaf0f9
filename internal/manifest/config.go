package manifest

import (
	"encoding/json"
	"fmt"
	"time"

	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// ParseConfig decodes an image's configuration, all but its history.
//
// It does not compare architectures: cross-built images often state their builder's, and others
// run through binfmt_misc.
func ParseConfig(raw []byte) (*v1.Image, error) {
	// The outer fields shadow those that builders get wrong, or that nothing needs.
	var doc struct {
		v1.Image
		Created json.RawMessage `json:"created"`
		History json.RawMessage `json:"history"`
		Config  struct {
			v1.ImageConfig
			Entrypoint, Cmd words
		} `json:"config"`
	}
	if err := json.Unmarshal(raw, &doc); err != nil {
		return nil, errkind.Invalid.Errorf("the image's configuration is not valid: %w", err)
	}
	image := doc.Image
	image.Config = doc.Config.ImageConfig
	image.Config.Entrypoint, image.Config.Cmd = doc.Config.Entrypoint, doc.Config.Cmd
	if created := new(time.Time); created.UnmarshalJSON(doc.Created) == nil && !created.IsZero() {
		image.Created = created
	}
	if os := normalize(image.Platform).OS; os != "linux" && os != "unknown" {
		return nil, fmt.Errorf("%w linux: the image is for %s", ErrPlatform, platformName(image.Platform))
	}
	if n := len(image.RootFS.DiffIDs); n > MaxLayers {
		return nil, errkind.Invalid.Errorf("the image has %d layers, and the limit is %d", n, MaxLayers)
	}
	for _, id := range image.RootFS.DiffIDs {
		if err := checkDigest(v1.Descriptor{Digest: id}, "uncompressed layer"); err != nil {
			return nil, err
		}
	}
	return &image, nil
}

// words is a list of strings. Docker also takes one string for it.
type words []string

func (w *words) UnmarshalJSON(raw []byte) error {
	if raw[0] == '"' {
		*w = make(words, 1)
		return json.Unmarshal(raw, &(*w)[0])
	}
	return json.Unmarshal(raw, (*[]string)(w))
}
