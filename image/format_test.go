package image

import (
	"os"
	"slices"
	"testing"
)

func TestAStoreOfFormat1Opens(t *testing.T) {
	dir := t.TempDir()
	if err := os.CopyFS(dir, os.DirFS("testdata/v1")); err != nil {
		t.Fatal(err)
	}
	s, err := Open(dir, Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	img, err := s.Resolve("example.com/app:1")
	if err != nil || len(s.List()) != 1 || img.Size != 16384 || len(img.Digests) != 1 || img.Spec.Config.Cmd[0] != "/hello" {
		t.Fatalf("got %+v and %v", img, err)
	}
	if err := s.Remove(img.ID.String()); err != nil || !slices.Equal(s.Roots(), []string{"c1"}) {
		t.Errorf("got %v and the roots %v", err, s.Roots())
	}

	// The container's removed image still holds the layer.
	var notes notesRecord
	if err := readVersioned(s.path(layersDir, "1111111111111111-1", notesFile), &notes); err != nil || !slices.Equal(append(notes.Implicit, notes.Whiteouts...), []string{"/a", "/b"}) {
		t.Errorf("got %+v and %v", notes, err)
	}
	var imports importsRecord
	if err := readVersioned(s.path(importsFile), &imports); err != nil || !slices.Contains(imports.Archives["/import/app.tar"].Images, img.ID) {
		t.Errorf("got %+v and %v", imports, err)
	}
}

func FuzzRecord(f *testing.F) {
	const path = "images/2222222222222222-1/image.json"
	seed, _ := os.ReadFile("testdata/v1/" + path)
	f.Add(seed)
	f.Add([]byte(`{"version": 1, "layers": [{"dir": ".."}]}`))
	f.Fuzz(func(t *testing.T, raw []byte) {
		dir := t.TempDir()
		if err := os.CopyFS(dir, os.DirFS("testdata/v1")); err != nil || os.WriteFile(dir+"/"+path, raw, 0o600) != nil {
			t.Fatal(err)
		}
		s, err := Open(dir, Options{})
		if err != nil {
			t.Fatal(err)
		}
		for _, img := range s.List() {
			err = s.Remove(img.ID.String())
		}
		_ = s.Close()
		if _, gone := os.Stat(dir + "/layers/1111111111111111-1/fs/hello"); err != nil || gone != nil {
			t.Errorf("removal gives %v, and a container's file %v", err, gone)
		}
	})
}
