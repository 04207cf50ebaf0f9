package sethash

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

func must(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

// savedBundle returns a bundle whose listing fills several pages of any size, and the listing's file.
func savedBundle(t *testing.T) (top, path string, files []string) {
	top, path = t.TempDir(), filepath.Join(t.TempDir(), "listing")
	for i := range os.Getpagesize() / 100 {
		files = append(files, fmt.Sprint(strings.Repeat("n", 100), i))
		must(t, os.WriteFile(filepath.Join(top, files[i]), nil, 0o644))
	}
	must(t, scan(t, top).Save(path))
	return top, path, files
}

// update checks an update against a full scan, and reports whether the file was changed in place.
func update(t *testing.T, path, top string, changed ...string) (inPlace bool) {
	t.Helper()
	before, err := os.Stat(path)
	must(t, err)
	digest, err := UpdateFile(path, top, changed)
	saved, readErr := os.ReadFile(path)
	after, statErr := os.Stat(path)
	must(t, err, readErr, statErr)
	if full := scan(t, top); !bytes.Equal(digest, full.Digest()) || !bytes.Equal(saved, full.Bytes()) {
		t.Fatalf("after a change to %q, the digest or the saved listing is not that of a full scan", changed)
	}
	return os.SameFile(before, after)
}

func TestOnlyALineWithinOnePageIsChangedInPlace(t *testing.T) {
	top, path, files := savedBundle(t)
	offset, page := len(header), os.Getpagesize()
	for _, line := range scan(t, top) {
		must(t, os.WriteFile(filepath.Join(top, line.path()), []byte("new"), 0o644))
		if want := offset/page == (offset+len(line)-1)/page; update(t, path, top, line.path()) != want {
			t.Errorf("the line at %d: want changed in place to be %t", offset, want)
		}
		offset += len(line)
	}
	must(t, os.Chmod(filepath.Join(top, files[0]), 0o600), os.Chmod(filepath.Join(top, files[1]), 0o600))
	if update(t, path, top, files[0], files[1]) {
		t.Error("two lines were changed in place")
	}
	must(t, os.Remove(filepath.Join(top, files[0])), os.Mkdir(filepath.Join(top, files[0]), 0o755))
	if update(t, path, top, files[0]) {
		t.Error("a shorter line was written in place")
	}
}

func TestAnUpdateLeavesAnotherNameOfTheListingAlone(t *testing.T) {
	top, path, files := savedBundle(t)
	old := scan(t, top).Bytes()
	must(t, os.Link(path, path+".old"), os.Chmod(filepath.Join(top, files[0]), 0o600))
	update(t, path, top, files[0])
	if kept, _ := os.ReadFile(path + ".old"); !bytes.Equal(kept, old) {
		t.Error("the other name has changed too")
	}
}

func TestAListingThatAnEditorSavedIsUpdatedOrRefused(t *testing.T) {
	top, path, files := savedBundle(t)
	must(t, os.WriteFile(path, append([]byte("\ufeff"), scan(t, top).Bytes()...), 0o600), os.Chmod(filepath.Join(top, files[0]), 0o600))
	update(t, path, top, files[0])

	must(t, os.Truncate(path, 0))
	for _, bad := range []string{path, top} {
		if _, err := UpdateFile(bad, top, files[:1]); !errors.Is(err, errkind.Invalid) || !strings.Contains(err.Error(), bad) {
			t.Errorf("%s gives %v", bad, err)
		}
	}
}

func TestUpdatesSideBySideLoseNoChange(t *testing.T) {
	top, path, files := savedBundle(t)
	var updates errgroup.Group
	for i, name := range files {
		// A new mode is written in place, and a removal moves every later line.
		if i%2 == 0 {
			must(t, os.Chmod(filepath.Join(top, name), 0o600))
		} else {
			must(t, os.Remove(filepath.Join(top, name)))
		}
		updates.Go(func() error {
			_, err := UpdateFile(path, top, []string{name})
			return err
		})
	}
	must(t, updates.Wait())
	if saved, _ := os.ReadFile(path); !bytes.Equal(saved, scan(t, top).Bytes()) {
		t.Error("the saved listing is not that of a full scan")
	}
}

func TestAListingThatIsCutShortWhileItIsReadIsAnError(t *testing.T) {
	_, path, _ := savedBundle(t)
	file, err := lock(path)
	must(t, err)
	defer file.Close()
	err = file.view(func(content []byte) error {
		must(t, os.Truncate(path, 0))
		_, err := Parse(content)
		return err
	})
	if err == nil || !strings.Contains(err.Error(), "cut short while it was read") {
		t.Errorf("got %v", err)
	}
}

func TestAChangedPathThatNamesNothingIsRefused(t *testing.T) {
	top, path, files := savedBundle(t)
	mistaken := filepath.Join(filepath.Base(top), files[0])
	if _, err := UpdateFile(path, top, []string{mistaken}); !errors.Is(err, errkind.NotFound) || !strings.Contains(err.Error(), mistaken) {
		t.Errorf("got %v", err)
	}
	must(t, os.Remove(filepath.Join(top, files[0])))
	update(t, path, top, files[0], "./"+files[0], "signatures/none")
}
