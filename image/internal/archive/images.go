package archive

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"strings"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"
	"k8s.io/klog/v2"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/imageref"
	"github.com/cri-oci/cri-oci/internal/manifest"
)

const (
	dockerManifest = "manifest.json"
	containerdName = "io.containerd.image.name"
)

// Image is one image of an archive. In Docker's format its layers have no digest of their own,
// and are verified by the configuration's diff IDs alone.
type Image struct {
	Manifest *manifest.Manifest
	Names    []imageref.Ref
	Digest   digest.Digest // of its manifest or index, if it has one
}

// Images lists those for platform. There is at least one.
func (a *Archive) Images(ctx context.Context, platform v1.Platform) (images []Image, err error) {
	_, isOCI := a.find(v1.ImageIndexFile)
	_, isDocker := a.find(dockerManifest)
	switch {
	case isOCI:
		images, err = a.ociImages(ctx, platform)
	case isDocker:
		images, err = a.dockerImages()
	default:
		return nil, errkind.Invalid.Errorf(`the archive has neither index.json nor manifest.json; make it with "docker save", not "docker export"`)
	}
	if err == nil && len(images) == 0 {
		err = errkind.Invalid.Errorf("the archive holds no image")
	}
	return images, err
}

func (a *Archive) decode(name string, into any) error {
	raw, err := a.read(name, manifest.MaxSize)
	if err != nil {
		return err
	}
	if err := json.Unmarshal(raw, into); err != nil {
		return errkind.Invalid.Errorf("%s is not valid: %w", name, err)
	}
	return nil
}

func (a *Archive) ociImages(ctx context.Context, platform v1.Platform) ([]Image, error) {
	var layout v1.ImageLayout
	if a.decode(v1.ImageLayoutFile, &layout) == nil && !strings.HasPrefix(layout.Version, "1.") {
		return nil, errkind.Unsupported.Errorf("the image layout has version %.20q, and only 1 is known", layout.Version)
	}
	var index v1.Index
	if err := a.decode(v1.ImageIndexFile, &index); err != nil {
		return nil, err
	}
	var images []Image
	var skipped error
	for _, group := range byName(index.Manifests) {
		image, err := a.ociImage(ctx, group, platform)
		// Beside its images, an index may list other platforms, signatures and attestations.
		if errors.Is(err, manifest.ErrPlatform) || errors.Is(err, errkind.Unsupported) {
			klog.InfoS("Skipping an entry of an image archive", "name", name(group[0]), "reason", err)
			skipped = cmp.Or(skipped, err)
			continue
		}
		if err != nil {
			return nil, err
		}
		images = append(images, image)
	}
	if images == nil {
		return nil, skipped
	}
	return images, nil
}

// name returns the full name of an index's entry. A bare tag says nothing of the repository.
func name(desc v1.Descriptor) string {
	if ref := desc.Annotations[v1.AnnotationRefName]; strings.ContainsAny(ref, "/:") {
		return cmp.Or(desc.Annotations[containerdName], ref)
	}
	return desc.Annotations[containerdName]
}

// byName groups the entries that are one image on several platforms.
func byName(entries []v1.Descriptor) (groups [][]v1.Descriptor) {
	position := map[string]int{}
	for _, desc := range entries {
		key := cmp.Or(name(desc), desc.Annotations[v1.AnnotationRefName])
		if i, ok := position[key]; ok && (key != "" || desc.Platform != nil) {
			groups[i] = append(groups[i], desc)
			continue
		}
		position[key] = len(groups)
		groups = append(groups, []v1.Descriptor{desc})
	}
	return groups
}

func (a *Archive) ociImage(ctx context.Context, group []v1.Descriptor, platform v1.Platform) (image Image, err error) {
	index, err := json.Marshal(v1.Index{Manifests: group})
	if err != nil {
		return image, err
	}
	if image.Manifest, err = manifest.Select(ctx, a, index, platform); err != nil {
		return image, err
	}
	if len(group) == 1 {
		image.Digest = group[0].Digest
	}
	if s := name(group[0]); s != "" {
		image.Names, err = parseNames([]string{s})
	}
	return image, err
}

func (a *Archive) dockerImages() ([]Image, error) {
	var entries []struct {
		Config           string
		RepoTags, Layers []string
	}
	if err := a.decode(dockerManifest, &entries); err != nil {
		return nil, err
	}
	images := make([]Image, len(entries))
	for i, entry := range entries {
		config, err := a.read(entry.Config, manifest.MaxConfigSize)
		if err != nil {
			return nil, err
		}
		m := &manifest.Manifest{Config: a.describe(entry.Config)}
		m.Config.Digest = digest.FromBytes(config)
		for _, layer := range entry.Layers {
			m.Layers = append(m.Layers, a.describe(layer))
		}
		images[i].Manifest = m
		if images[i].Names, err = parseNames(entry.RepoTags); err != nil {
			return nil, err
		}
	}
	return images, nil
}

func (a *Archive) describe(name string) v1.Descriptor {
	m, _ := a.find(name)
	return v1.Descriptor{Size: m.size, Annotations: map[string]string{memberAnnotation: clean(name)}}
}

func parseNames(names []string) ([]imageref.Ref, error) {
	refs := make([]imageref.Ref, len(names))
	for i, name := range names {
		var err error
		if refs[i], err = imageref.Parse(name); err != nil {
			return nil, err
		}
	}
	return refs, nil
}
