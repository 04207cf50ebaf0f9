package archive

import (
	"archive/tar"
	"bytes"
	"errors"
	"io"
	"testing"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/manifest"
)

// pack takes names and contents in turn.
func pack(files ...string) []byte {
	var buf bytes.Buffer
	w := tar.NewWriter(&buf)
	for i := 0; i < len(files); i += 2 {
		_ = w.WriteHeader(&tar.Header{Name: files[i], Size: int64(len(files[i+1]))})
		_, _ = io.WriteString(w, files[i+1])
	}
	_ = w.Close()
	return buf.Bytes()
}

var (
	dockerSample = pack("c", "{}", "manifest.json", `[{"Config": "./c", "RepoTags": ["app:1"], "Layers": ["l"]}]`, "l", "layer")
	ociSample    = pack("oci-layout", `{"imageLayoutVersion": "2.0.0"}`, "index.json", `{"manifests": [{"digest": "sha256:x"}]}`)
)

func images(t *testing.T, raw []byte) (*Archive, []Image, error) {
	a, err := Open(io.NewSectionReader(bytes.NewReader(raw), 0, int64(len(raw))))
	if err != nil {
		return nil, nil, err
	}
	found, err := a.Images(t.Context(), manifest.Host())
	return a, found, err
}

func TestAnArchiveCutAnywhereGivesAnErrorOrTheWholeLayer(t *testing.T) {
	for size := range len(dockerSample) + 1 {
		a, found, err := images(t, dockerSample[:size])
		var layer io.ReadCloser
		if err == nil {
			layer, err = a.OpenBlob(t.Context(), found[0].Manifest.Layers[0])
		}
		if errors.Is(err, errkind.Invalid) && size < len(dockerSample) {
			continue
		}
		if err != nil {
			t.Fatalf("%d bytes: %v", size, err)
		}
		if got, _ := io.ReadAll(layer); string(got) != "layer" {
			t.Errorf("%d bytes give the layer %q", size, got)
		}
	}
}

func TestANewerLayoutIsRefusedByName(t *testing.T) {
	if _, _, err := images(t, ociSample); !errors.Is(err, errkind.Unsupported) {
		t.Errorf("got %v", err)
	}
}
