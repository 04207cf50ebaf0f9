package sethash

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// Update returns the listing of the bundle in top, given that only the resources at or below the
// changed paths differ from l. It reads those alone, unless a hard link is involved: the other
// names of a file can only be found by looking at all. Like append, it may overwrite l.
func (l Listing) Update(top string, changed []string) (Listing, error) {
	for _, name := range changed {
		if !filepath.IsLocal(name) {
			return nil, errkind.Invalid.Errorf("%s is not a path from the top of the bundle", name)
		}
		if name = l.highestChange(top, path.Clean(name)); Ignored(name) {
			continue
		}
		if name == "." {
			return Scan(top)
		}
		s := scanner{top: top}
		err := s.visit(unix.AT_FDCWD, filepath.Join(top, name), name)
		if err != nil && (len(s.found) > 0 || !errors.Is(err, fs.ErrNotExist)) {
			return nil, err
		}
		if l.hasLinks(name) || slices.ContainsFunc(s.found, func(e entry) bool { return e.isLinked() }) {
			return Scan(top)
		}
		fresh, err := s.read()
		if err != nil {
			return nil, err
		}
		l = l.replace(name, fresh)
	}
	return l, nil
}

// checkKnown refuses a path that names no resource, old or new. It is most likely mistyped, and
// the change that it was meant to name would go unnoticed.
func (l Listing) checkKnown(top string, changed []string) error {
	for _, name := range changed {
		name = path.Clean(name)
		if _, listed := l.find(name); listed || Ignored(name) || !filepath.IsLocal(name) {
			continue
		}
		if _, err := os.Lstat(filepath.Join(top, name)); err != nil {
			return errkind.NotFound.Errorf("%s is neither in the listing nor in the bundle: %w", name, err)
		}
	}
	return nil
}

// highestChange returns the highest folder above name that is new or is no folder, or else name.
func (l Listing) highestChange(top, name string) string {
	for i, c := range name {
		if c == '/' {
			_, listed := l.find(name[:i])
			if info, err := os.Lstat(filepath.Join(top, name[:i])); !listed || err != nil || !info.IsDir() {
				return name[:i]
			}
		}
	}
	return name
}

func (l Listing) find(name string) (int, bool) {
	return slices.BinarySearchFunc(l, name, func(line line, name string) int { return strings.Compare(line.path(), name) })
}

// hasLinks reports whether a hard link is, or points at, a resource at or below name.
func (l Listing) hasLinks(name string) bool {
	within := func(other string) bool { return strings.HasPrefix(other+"/", name+"/") }
	return slices.ContainsFunc(l, func(line line) bool {
		if _, rest, _ := bytes.Cut(line.record(), []byte(" ")); !bytes.HasPrefix(rest, []byte(hardLink)) {
			return false
		}
		link, err := line.resource()
		return err != nil || within(link.path) || within(link.detail)
	})
}

// replace puts fresh, which is name and then what is below it, in the place of their old lines.
// The two are apart in a listing: "a.txt" comes between "a" and "a/b".
func (l Listing) replace(name string, fresh Listing) Listing {
	own := min(1, len(fresh))
	from, _ := l.find(name + "/")
	to, _ := l.find(name + string('/'+1))
	l = slices.Replace(l, from, max(from, to), fresh[own:]...)
	at, listed := l.find(name)
	if listed {
		l = slices.Delete(l, at, at+1)
	}
	return slices.Insert(l, at, fresh[:own]...)
}
