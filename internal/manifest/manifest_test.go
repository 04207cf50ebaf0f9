package manifest

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

type blobs map[digest.Digest][]byte

func (b blobs) OpenBlob(_ context.Context, desc v1.Descriptor) (io.ReadCloser, error) {
	if b[desc.Digest] == nil {
		return nil, ErrAbsent
	}
	return io.NopCloser(bytes.NewReader(b[desc.Digest])), nil
}

func (b blobs) OpenManifest(ctx context.Context, desc v1.Descriptor) (io.ReadCloser, error) {
	return b.OpenBlob(ctx, desc)
}

func (b blobs) add(document any) v1.Descriptor {
	raw, _ := json.Marshal(document)
	b[digest.FromBytes(raw)] = raw
	return v1.Descriptor{Digest: digest.FromBytes(raw), Size: int64(len(raw))}
}

func platform(name string) v1.Platform {
	parts := append(strings.Split(name, "/"), "")
	return v1.Platform{OS: parts[0], Architecture: parts[1], Variant: parts[2]}
}

// image adds a manifest whose annotation "for" is its platform.
func (b blobs) image(name string) v1.Descriptor {
	desc := b.add(v1.Manifest{Config: b.add(v1.Image{Platform: platform(name)}), Annotations: map[string]string{"for": name}})
	desc.Platform = new(platform(name))
	return desc
}

func (b blobs) index(entries ...v1.Descriptor) v1.Descriptor {
	return b.add(v1.Index{Manifests: entries})
}

func TestTheBestPlatformIsChosen(t *testing.T) {
	b := blobs{}
	unlabelled := func(d v1.Descriptor) v1.Descriptor { d.Platform = nil; return d }
	absent := v1.Descriptor{Digest: digest.FromString("absent"), Platform: new(platform("linux/amd64"))}
	for _, c := range []struct {
		host string
		root v1.Descriptor
		want string
	}{
		{"amd64", b.index(b.image("unknown/unknown"), b.image("windows/amd64"), b.image("linux/386"), b.image("linux/amd64")), "linux/amd64"},
		{"amd64", b.index(b.image("linux/amd64/v3"), b.image("linux/x86_64/v1")), "linux/x86_64/v1"},
		{"amd64", b.index(absent, b.image("linux/386")), "linux/386"},
		{"arm64", b.index(b.image("linux/arm/v7"), b.image("linux/aarch64/v8")), "linux/aarch64/v8"},
		{"arm64", b.index(b.image("linux/arm/v6"), b.image("linux/arm")), "linux/arm"},
		{"amd64", b.index(b.index(b.image("linux/s390x")), b.index(b.index(b.image("linux/amd64")))), "linux/amd64"},
		{"amd64", b.index(unlabelled(b.image("linux/arm64")), unlabelled(b.image("linux/amd64"))), "linux/amd64"},
		{"amd64", b.image("linux/arm64"), "linux/arm64"},
	} {
		m, err := Select(t.Context(), b, b[c.root.Digest], platform("linux/"+c.host))
		if err != nil || m.Annotations["for"] != c.want {
			t.Errorf("got %v and %v, want %s", m, err, c.want)
		}
	}
}

func TestBadDocumentsAreRefusedWithTheCause(t *testing.T) {
	b := blobs{}
	config, layer := b.add(v1.Image{}), v1.Descriptor{Digest: digest.FromString("layer")}
	deep, wide := b.image("linux/amd64"), b.index(b.image("linux/s390x"))
	for range maxDepth + 1 {
		deep = b.index(deep)
	}
	forged := v1.Descriptor{Digest: digest.FromString("forged")}
	b[forged.Digest] = []byte("{}")
	for want, c := range map[string]struct {
		root v1.Descriptor
		kind error
	}{
		"linux/amd64 in the index, which has linux/s390x": {wide, ErrPlatform},
		"the image is for windows/amd64":                  {b.image("windows/amd64"), errkind.NotFound},
		"schema 1":                                        {b.add(map[string]int{"schemaVersion": 1}), errkind.Unsupported},
		"schema version 3":                                {b.add(map[string]int{"schemaVersion": 3}), errkind.Unsupported},
		`artifact of type "chart"`:                        {b.add(v1.Manifest{Config: v1.Descriptor{MediaType: "chart"}}), errkind.Unsupported},
		"encrypted":                                       {b.add(v1.Manifest{Config: config, Layers: []v1.Descriptor{{MediaType: "tar+encrypted"}}}), errkind.Unsupported},
		"not valid JSON":                                  {b.add("text"), errkind.Invalid},
		"neither an image nor an index":                   {b.add(struct{}{}), errkind.Invalid},
		"nested more than 8 deep":                         {deep, errkind.Invalid},
		"more than 64 manifests":                          {b.index(slices.Repeat([]v1.Descriptor{wide}, 100)...), errkind.Invalid},
		"257 layers":                                      {b.add(v1.Manifest{Config: config, Layers: slices.Repeat([]v1.Descriptor{layer}, 257)}), errkind.Invalid},
		"1 layers and the configuration 0":                {b.add(v1.Manifest{Config: config, Layers: []v1.Descriptor{layer}}), errkind.Invalid},
		`layer digest "sha256:../x"`:                      {b.add(v1.Manifest{Config: config, Layers: []v1.Descriptor{{Digest: "sha256:../x"}}}), errkind.Invalid},
		"limit of 16 MiB":                                 {b.add(v1.Manifest{Config: v1.Descriptor{Digest: layer.Digest, Size: 1 << 40}}), errkind.Invalid},
		"the manifest has digest":                         {b.index(forged), errkind.Invalid},
	} {
		m, err := Select(t.Context(), b, b[c.root.Digest], platform("linux/amd64"))
		if err == nil {
			_, err = m.ReadConfig(t.Context(), b)
		}
		if !errors.Is(err, c.kind) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %v: %s", err, c.kind, want)
		}
	}
}

const sloppyConfig = `{"created": "", "history": [{"created": "yesterday"}], "rootfs": {"diff_ids": null},
	"config": {"Cmd": "run me", "Entrypoint": null, "User": "7", "Volumes": {"/data": {}}, "Healthcheck": {}}}`

func TestASloppyConfigurationIsUnderstood(t *testing.T) {
	image, err := ParseConfig([]byte(sloppyConfig))
	if err != nil {
		t.Fatal(err)
	}
	if c := image.Config; !slices.Equal(c.Cmd, []string{"run me"}) || c.Entrypoint != nil || c.User != "7" || len(c.Volumes) != 1 || image.Created != nil {
		t.Errorf("got %+v", image)
	}
}

func FuzzDocuments(f *testing.F) {
	b := blobs{}
	b.index(b.image("linux/amd64"))
	for _, raw := range b {
		f.Add(raw)
	}
	f.Add([]byte(sloppyConfig))
	f.Fuzz(func(t *testing.T, raw []byte) {
		var digests []digest.Digest
		if m, err := Select(t.Context(), b, raw, platform("linux/amd64")); err == nil {
			for _, desc := range append(m.Layers, m.Config) {
				digests = append(digests, desc.Digest)
			}
		}
		if image, err := ParseConfig(raw); err == nil {
			digests = append(digests, image.RootFS.DiffIDs...)
		}
		for _, d := range digests {
			if d.Validate() != nil {
				t.Errorf("digest %q was let through", d)
			}
		}
	})
}
