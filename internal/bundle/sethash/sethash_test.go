package sethash

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

func scan(t testing.TB, top string) Listing {
	t.Helper()
	listing, err := Scan(top)
	if err != nil {
		t.Fatal(err)
	}
	return listing
}

// The names sort around the slash, and need every kind of escape.
var names = []string{"a", "a.b", "a0", "a b", "é%=\n", "signatures"}

func TestAnUpdateEqualsAFullScan(t *testing.T) {
	random := rand.New(rand.NewPCG(8, 8))
	pick := func() string {
		parts := make([]string, 1+random.IntN(3))
		for i := range parts {
			parts[i] = names[random.IntN(len(names))]
		}
		return strings.Join(parts, "/")
	}
	top := t.TempDir()
	listing, changes := scan(t, top), 0
	for range 600 {
		name := pick()
		path := filepath.Join(top, name)
		// Many of these fail, for want of a folder, and an update must then change nothing.
		switch random.IntN(7) {
		case 0, 1:
			_ = os.MkdirAll(path, 0o755)
		case 2, 3:
			_ = os.WriteFile(path, []byte(pick()), 0o644)
		case 4:
			_ = os.RemoveAll(path)
		case 5:
			_ = os.Symlink("/proc/nowhere", path)
		case 6:
			_ = os.Link(filepath.Join(top, pick()), path)
		}
		stored, err := Parse(listing.Bytes())
		if err != nil || stored.Check() != nil {
			t.Fatalf("the listing does not read back: %v", err)
		}
		updated, err := stored.Update(top, []string{name})
		if full := scan(t, top); err != nil || !bytes.Equal(updated.Bytes(), full.Bytes()) {
			t.Fatalf("after %q: %v, and the update differs in %q", name, err, full.Since(updated))
		}
		changes += len(updated.Since(listing))
		listing = updated
	}
	if changes < 100 {
		t.Errorf("only %d resources changed", changes)
	}
}

func TestAListingOfVersion1Opens(t *testing.T) {
	text, err := os.ReadFile("testdata/listing-1")
	if err != nil {
		t.Fatal(err)
	}
	listing, err := Parse(text)
	if err != nil || listing.Check() != nil {
		t.Fatal(err, listing.Check())
	}
	if got := string(listing.Digest()); got != "sha256:2b945a0a646df1f46db0b21a3d514633ab14b2c4b7b0941a5f372abe11cd88bc\n" {
		t.Errorf("the digest is %s", got)
	}
	if got, want := listing[:1].Since(listing), []string{"removed rootfs/a%20b"}; !slices.Equal(got, want) {
		t.Errorf("the changes are %q, want %q", got, want)
	}
	if tampered, _ := Parse(bytes.Replace(text, []byte("0644"), []byte("4755"), 1)); tampered.Check() == nil {
		t.Error("a changed record passes the check")
	}
	if _, err := Parse([]byte("cri-oci set hash 2\n")); !errors.Is(err, errkind.Unsupported) {
		t.Errorf("a newer listing gives %v", err)
	}
}

func FuzzListing(f *testing.F) {
	f.Add((&resource{path: "a b", kind: hardLink, detail: "c", xattrs: map[string]string{"user.a": "="}}).line().record())
	f.Fuzz(func(t *testing.T, record []byte) {
		text := slices.Concat([]byte(header+strings.Repeat("0", hashLength)+" "), record)
		listing, err := Parse(text)
		if err != nil {
			return
		}
		listing.hasLinks("a")
		if !bytes.Equal(listing.Bytes(), text) || len(listing.Since(listing)) > 0 {
			t.Error("a listing differs from itself")
		}
	})
}
