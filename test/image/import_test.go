package image_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"runtime"
	"strings"
	"testing"

	"github.com/klauspost/compress/zstd"
	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/cri-oci/cri-oci/image"
	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/test/internal/images"
	"github.com/cri-oci/cri-oci/test/internal/rig"
)

func jsonFile(name string, value any) images.File {
	raw, _ := json.Marshal(value)
	return file(name, string(raw))
}

func blobFiles(blobs ...images.Blob) (files []images.File) {
	for _, b := range blobs {
		files = append(files, file("./blobs/sha256/"+b.Digest.Encoded(), string(b.Bytes)))
	}
	return files
}

// layout returns an OCI archive whose index lists entries.
func layout(img images.Image, entries []v1.Descriptor, more ...images.Blob) []byte {
	files := blobFiles(append(more, img.Manifest(), img.ConfigBlob())...)
	for _, l := range img.Layers {
		files = append(files, blobFiles(l.Blob)...)
	}
	return images.Tar(append(files, jsonFile("index.json", v1.Index{Manifests: entries}))...)
}

func named(desc v1.Descriptor, name string) v1.Descriptor {
	desc.Annotations = map[string]string{"io.containerd.image.name": name, v1.AnnotationRefName: "tag"}
	return desc
}

func namedLayout(img images.Image, name string) []byte {
	return layout(img, []v1.Descriptor{named(img.Manifest().Descriptor, name)})
}

func (n *node) load(archive []byte, name string) []*image.Image {
	n.t.Helper()
	imported, err := n.Import(n.t.Context(), bytes.NewReader(archive), name)
	must(n.t, err)
	return imported
}

func TestAnArchiveMayNamePlatformsThatItLacks(t *testing.T) {
	n := newNode(t, image.Options{})
	source := layered(file("a", "1"))
	ours := source.Manifest().Descriptor
	ours.Platform = &v1.Platform{OS: "linux", Architecture: runtime.GOARCH}
	lacking := v1.Descriptor{Digest: digest.FromString("lacking"), Platform: &v1.Platform{OS: "linux", Architecture: "s390x"}}
	attestation := v1.Descriptor{Digest: digest.FromString("attestation")}
	raw, _ := json.Marshal(v1.Index{Manifests: []v1.Descriptor{lacking, attestation, ours}})
	index := images.NewBlob(v1.MediaTypeImageIndex, raw)

	img := n.load(layout(source, []v1.Descriptor{named(index.Descriptor, "app:1"), named(index.Descriptor, "app:2"), attestation}, index), "")
	equal(t, len(img), 1)
	equal(t, img[0].Tags, []string{"docker.io/library/app:1", "docker.io/library/app:2"})
	equal(t, img[0].Digests, []string{"docker.io/library/app@" + index.Digest.String()})
	equal(t, n.load(layout(source, []v1.Descriptor{lacking, ours}), "")[0].ID, img[0].ID)

	_, err := n.Import(t.Context(), bytes.NewReader(layout(source, []v1.Descriptor{lacking})), "")
	wantError(t, err, image.ErrPlatform, "linux/s390x")
}

func TestADockerArchiveMayHoldSeveralImagesAndLinkItsLayers(t *testing.T) {
	n := newNode(t, image.Options{})
	a, b := file("a", "1"), file("b", "2")
	archive := zstd.EncodeTo(nil, images.Tar(
		file("1/layer.tar", string(images.Tar(a))), file("2/layer.tar", string(images.Tar(b))), images.Symlink("3/layer.tar", "../1/layer.tar"),
		file("one.json", string(layered(a).ConfigBlob().Bytes)), file("two.json", string(layered(b, a).ConfigBlob().Bytes)),
		file("manifest.json", `[{"Config": "two.json", "RepoTags": ["two:1", "me/two:2"], "Layers": ["2/layer.tar", "3/layer.tar"]},
			{"Config": "one.json", "RepoTags": null, "Layers": ["1/layer.tar"]}]`),
	))
	_, err := n.Import(t.Context(), bytes.NewReader(archive), "name")
	wantError(t, err, errkind.Invalid, "several images")
	imported := n.load(archive, "")
	equal(t, n.stored(), [3]int{2, 2, 0})
	equal(t, imported[0].Tags, []string{"docker.io/library/two:1", "docker.io/me/two:2"})
	equal(t, [][]string{n.tree(imported[0]).Names(), n.tree(imported[1]).Names()}, [][]string{{"/a", "/b"}, {"/a"}})
}

func TestABadArchiveIsRefusedAndLeavesNothing(t *testing.T) {
	n := newNode(t, image.Options{})
	source := layered(file("a", "1"), file("b", noise(9000)))
	whole := namedLayout(source, "app")
	source.Layers[1].Bytes[5000] ^= 1
	for words, archive := range map[string][]byte{
		"not a complete tar file":    whole[:len(whole)/2],
		"it is not a complete":       []byte(noise(2000)),
		"neither index.json nor":     nil,
		`not "docker export"`:        images.Tar(file("bin/sh", "")),
		"holds no image":             images.Tar(file("manifest.json", "[]")),
		"index.json is not valid":    images.Tar(file("index.json", "{")),
		"the blob has digest":        namedLayout(source, "app"),
		`"App" is invalid`:           namedLayout(source, "App"),
		`"c" is not in the archive`:  images.Tar(file("manifest.json", `[{"Config": "c"}]`), images.Symlink("c", "c")),
		"the zstd stream is damaged": zstd.EncodeTo(nil, whole)[:3000],
	} {
		_, err := n.Import(t.Context(), bytes.NewReader(archive), "")
		wantError(t, err, errkind.Invalid, words)
	}
	entries, err := os.ReadDir(n.Dir())
	must(t, err)
	equal(t, []any{n.stored(), len(entries)}, []any{[3]int{}, 3})
}

func TestTheImportFolderIsReadAtStartAndItsImagesArePinned(t *testing.T) {
	dir := t.TempDir()
	write(t, dir+"/0-bad.tar", "text")
	write(t, dir+"/app.tar", string(namedLayout(layered(file("a", "1")), "app")))
	n := newNode(t, image.Options{ImportDir: dir})
	wait := func(content string) (img *image.Image) {
		t.Helper()
		rig.Eventually(t, func() (err error) {
			if img, err = n.Resolve("app"); err == nil && (!img.Pinned || n.tree(img)["/a"].Data != content) {
				err = fmt.Errorf("the image is %+v", img)
			}
			if noted, _ := os.ReadFile(n.Dir() + "/imports.json"); err == nil && !strings.Contains(string(noted), img.ID.String()) {
				err = fmt.Errorf("the store has noted %q", noted)
			}
			return err
		})
		return img
	}
	first := wait("1")
	must(t, n.Remove("app"))
	n.restart()
	wait("1")

	// An archive that is known is not read again, or it would take its tag back.
	n.load(namedLayout(layered(file("a", "mine")), "app"), "")
	n.restart()
	rig.Eventually(t, func() error {
		if img, err := n.Resolve(first.ID.String()); err != nil || !img.Pinned || len(img.Tags) > 0 {
			return fmt.Errorf("the image is %+v: %w", img, err)
		}
		return nil
	})
	write(t, dir+"/app.tar", string(namedLayout(layered(file("a", "2")), "app")))
	n.restart()
	wait("2")
}
