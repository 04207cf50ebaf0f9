package layer

import (
	"errors"
	"fmt"
	"maps"
	"path"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"
)

// Unpacked is a layer as [Unpack] left it.
type Unpacked struct {
	Dir   string
	Notes Notes
}

// Reconcile fills the empty folder top with one more layer, of folders only, that makes an
// overlay of layers (lowest first) right. It reports whether the stack needs one. Overlayfs
// gets two things wrong about layers that were unpacked apart:
//
//   - It shows a folder with the attributes of its highest copy. An implicit folder, such as
//     the /tmp of a layer that holds only tmp/x, must keep those of the layer below.
//   - It lists the whiteouts of a folder that only one layer has.
//
// A layer that occurs twice is to be mounted at its highest position only.
func Reconcile(top string, layers []Unpacked) (needed bool, err error) {
	s := stack{layers: layers, merged: map[string][]int{}}
	for i, l := range slices.Backward(layers) {
		if !slices.ContainsFunc(layers[i+1:], func(above Unpacked) bool { return above.Dir == l.Dir }) {
			s.merged["/"] = append(s.merged["/"], i)
		}
	}
	folders, err := s.wrongFolders()
	if err != nil || len(folders) == 0 {
		return false, err
	}
	t, err := openTree(top)
	if err != nil {
		return false, err
	}
	defer func() { err = errors.Join(err, t.close()) }()
	for _, p := range folders {
		if err := s.copyFolder(t, p); err != nil {
			return false, fmt.Errorf("restore the attributes of %q: %w", p, err)
		}
	}
	return true, nil
}

type stack struct {
	layers []Unpacked
	merged map[string][]int // for a folder, the layers that overlayfs merges it from, highest first
}

// wrongFolders lists the folders that the top layer needs, parents first.
func (s *stack) wrongFolders() ([]string, error) {
	wrong := map[string]bool{}
	add := func(p string) {
		for ; p != "/"; p = path.Dir(p) {
			wrong[p] = true
		}
	}
	for i, l := range s.layers {
		for _, p := range l.Notes.Whiteouts {
			if len(s.mergedFrom(p)) == 1 {
				add(p)
			}
		}
		for _, p := range l.Notes.Implicit {
			if from := s.mergedFrom(p); len(from) == 0 || from[0] != i {
				continue
			}
			shown, err := readAttributes(filepath.Join(l.Dir, p))
			if err != nil {
				return nil, err
			}
			want, err := readAttributes(s.declaration(i, p))
			if err != nil {
				return nil, err
			}
			if shown.uid != want.uid || shown.gid != want.gid || shown.mode != want.mode || !maps.Equal(shown.xattrs, want.xattrs) {
				add(p)
			}
		}
	}
	return slices.Sorted(maps.Keys(wrong)), nil
}

// mergedFrom looks p up as overlayfs does. In each layer that it returns, every step of p is a
// real folder, so p can be joined to that layer's directory.
func (s *stack) mergedFrom(p string) []int {
	if from, ok := s.merged[p]; ok {
		return from
	}
	var from []int
	for _, i := range s.mergedFrom(path.Dir(p)) {
		file := filepath.Join(s.layers[i].Dir, p)
		kind := kindAt(unix.AT_FDCWD, file)
		if kind == 0 {
			continue
		}
		if kind != unix.S_IFDIR {
			break
		}
		from = append(from, i)
		if _, err := unix.Lgetxattr(file, opaqueXattr, nil); err == nil {
			break
		}
	}
	s.merged[p] = from
	return from
}

// declaration returns the directory whose attributes folder p of layer i should have: its own,
// or for an implicit folder those of the nearest layer below that has the name.
func (s *stack) declaration(i int, p string) string {
	if _, implicit := slices.BinarySearch(s.layers[i].Notes.Implicit, p); implicit {
		for below := i - 1; below >= 0; below-- {
			found, err := findFolder(s.layers[below].Dir, p)
			if err == nil {
				return s.declaration(below, found)
			}
			if !errors.Is(err, unix.ENOENT) {
				break
			}
		}
	}
	return filepath.Join(s.layers[i].Dir, p)
}

// findFolder resolves the links of p inside dir. Only a name that is absent gives ENOENT.
func findFolder(dir, p string) (string, error) {
	t, err := openTree(dir)
	if err != nil {
		return "", err
	}
	defer func() { _ = t.close() }()
	found, err := t.resolve(p, false)
	if err != nil {
		return "", err
	}
	found.close()
	return found.path, nil
}

func (s *stack) copyFolder(top *tree, p string) error {
	attrs, err := readAttributes(s.declaration(s.mergedFrom(p)[0], p))
	if err != nil {
		return err
	}
	parent, name := path.Split(p)
	dir, err := top.enter(parent)
	if err != nil {
		return err
	}
	if err := unix.Mkdirat(dir.fd, name, 0o755); err != nil {
		return err
	}
	return attrs.apply(dir.fd, name)
}
