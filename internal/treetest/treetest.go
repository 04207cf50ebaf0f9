// Package treetest reads all that can be seen of a tree, for tests to compare.
package treetest

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/inroot"
)

// File is one name in a tree.
type File struct {
	Mode     uint32 // kind and permissions, as in stat
	UID, GID uint32
	Mtime    int64  // nanoseconds
	Data     string // a link's target, a device's number, or content; its hash if that is long
	Xattrs   string // name=value, sorted and joined by commas
	SameAs   string // the first name of the same inode, if there is an earlier one
}

// Tree maps absolute names to files. The root is not among them.
type Tree map[string]File

// Read reads the tree in dir.
func Read(t testing.TB, dir string) Tree {
	t.Helper()
	tree, first := Tree{}, map[[2]uint64]string{}
	err := fs.WalkDir(anyName(dir), ".", func(name string, _ fs.DirEntry, err error) error {
		if err != nil || name == "." {
			return err
		}
		var st unix.Stat_t
		if err := unix.Lstat(dir+"/"+name, &st); err != nil {
			return fmt.Errorf("lstat %s: %w", name, err)
		}
		f, err := describe(dir+"/"+name, &st)
		if inode := [2]uint64{st.Dev, st.Ino}; st.Mode&unix.S_IFMT != unix.S_IFDIR {
			if f.SameAs = first[inode]; f.SameAs == "" {
				first[inode] = "/" + name
			}
		}
		tree["/"+name] = f
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return tree
}

// anyName is os.DirFS without the demand that names be UTF-8.
type anyName string

func (dir anyName) Open(name string) (fs.File, error) { return os.Open(string(dir) + "/" + name) }

// ReadMount reads the tree of a detached mount.
func ReadMount(t testing.TB, mount *os.File) Tree {
	t.Helper()
	return Read(t, inroot.Path(mount))
}

func describe(path string, st *unix.Stat_t) (f File, err error) {
	f = File{Mode: st.Mode, UID: st.Uid, GID: st.Gid, Mtime: st.Mtim.Nano(), Xattrs: xattrs(path)}
	switch st.Mode & unix.S_IFMT {
	case unix.S_IFLNK:
		f.Data, err = os.Readlink(path)
	case unix.S_IFCHR, unix.S_IFBLK:
		f.Data = fmt.Sprintf("%d:%d", unix.Major(st.Rdev), unix.Minor(st.Rdev))
	case unix.S_IFREG:
		var data []byte
		data, err = os.ReadFile(path)
		if f.Data = string(data); len(data) > 64 {
			f.Data = fmt.Sprintf("%d bytes, %x", len(data), sha256.Sum256(data))
		}
	}
	return f, err
}

func xattrs(path string) string {
	buf := make([]byte, 4096)
	n, _ := unix.Llistxattr(path, buf)
	var pairs []string
	for name := range strings.SplitSeq(string(buf[:max(n, 0)]), "\x00") {
		if n, err := unix.Lgetxattr(path, name, buf); err == nil && name != "security.selinux" {
			pairs = append(pairs, name+"="+string(buf[:n]))
		}
	}
	slices.Sort(pairs)
	return strings.Join(pairs, ",")
}

// Names lists the tree in order.
func (tree Tree) Names() []string { return slices.Sorted(maps.Keys(tree)) }
