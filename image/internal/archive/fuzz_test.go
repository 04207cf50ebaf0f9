package archive

import (
	"archive/tar"
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/opencontainers/go-digest"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// FuzzArchive varies the documents of an archive, and one link in it. A change to the finished
// bytes would only ever break a checksum or a digest.
func FuzzArchive(f *testing.F) {
	const (
		image = `{"schemaVersion":2,"config":{"mediaType":"application/vnd.oci.image.config.v1+json",CONFIG},` +
			`"layers":[{"mediaType":"application/vnd.oci.image.layer.v1.tar",LAYER}]}`
		entry = `{"mediaType":"application/vnd.oci.image.manifest.v1+json",IMAGE,"platform":{"os":"linux","architecture":"amd64"},` +
			`"annotations":{"org.opencontainers.image.ref.name":"app:1"}}`
	)
	f.Add(true, `{"manifests":[`+entry+`]}`, image, "link", "layer", false, uint16(0))
	f.Add(true, `{"manifests":[`+entry+","+strings.Replace(entry, "amd64", "arm64", 1)+`]}`, image, "oci-layout", "config", true, uint16(0))
	f.Add(false, `[{"Config":"config","RepoTags":["app:1"],"Layers":["layer","d/link"]}]`, "", "d/link", "../layer", true, uint16(1024))
	f.Fuzz(func(t *testing.T, isOCI bool, list, image, link, target string, symbolic bool, cut uint16) {
		files := filesOf(isOCI, list, image)
		raw := append(linkMember(link, target, symbolic), pack(files...)...)
		a, found, err := images(t, raw[:max(0, len(raw)-int(cut))])
		if _, hasKind := errors.AsType[errkind.Kind](err); err != nil && !hasKind || err == nil && len(found) == 0 {
			t.Fatalf("got %d images and %v", len(found), err)
		}
		for _, image := range found {
			if err := image.Manifest.Config.Digest.Validate(); err != nil {
				t.Error(err)
			}
			for _, desc := range append(image.Manifest.Layers, image.Manifest.Config) {
				blob, err := a.OpenBlob(t.Context(), desc)
				if err != nil {
					continue
				}
				if got, err := io.ReadAll(blob); err != nil || !slices.Contains(files, string(got)) {
					t.Errorf("%+v gives %q, which is no whole file of the archive (%v)", desc, got, err)
				}
			}
		}
	})
}

// filesOf returns names and contents in turn. In the documents, LAYER, CONFIG and IMAGE become
// the digest and the size of that blob.
func filesOf(isOCI bool, list, image string) []string {
	const layer, config = "the layer", `{"os":"linux","architecture":"amd64"}`
	files := []string{"layer", layer, "config", config}
	blob := func(content string) string {
		d := digest.FromString(content)
		files = append(files, "blobs/sha256/"+d.Encoded(), content)
		return fmt.Sprintf(`"digest":%q,"size":%d`, d, len(content))
	}
	if !isOCI {
		return append(files, dockerManifest, list)
	}
	image = strings.NewReplacer("LAYER", blob(layer), "CONFIG", blob(config)).Replace(image)
	list = strings.ReplaceAll(list, "IMAGE", blob(image))
	return append(files, "index.json", list)
}

// linkMember returns nothing for names that tar cannot hold.
func linkMember(name, target string, symbolic bool) []byte {
	h := tar.Header{Typeflag: tar.TypeLink, Name: name, Linkname: target}
	if symbolic {
		h.Typeflag = tar.TypeSymlink
	}
	var member bytes.Buffer
	if tar.NewWriter(&member).WriteHeader(&h) != nil {
		return nil
	}
	return member.Bytes()
}
