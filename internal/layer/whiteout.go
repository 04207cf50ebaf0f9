package layer

import (
	"os"
	"path"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

const (
	whiteoutPrefix = ".wh."
	opaqueMarker   = ".wh..wh..opq"
	opaqueXattr    = "trusted.overlay.opaque"
)

// whiteout hides what lower layers have. It never hides an entry of its own layer.
func (u *unpacker) whiteout(dir *folder, marker string) error {
	name := marker[len(whiteoutPrefix):]
	switch {
	case name == "" || name == "." || name == "..":
		return errkind.Invalid.Errorf("the whiteout names no file")
	case marker == opaqueMarker && dir.path == "/":
		return nil // overlayfs ignores it on a layer's root, so images that have it do not rely on it
	case marker == opaqueMarker && u.mode == flat:
		u.markWritten(dir.path)
		return u.pruneChildren(dir)
	case marker == opaqueMarker:
		return unix.Fsetxattr(dir.fd, opaqueXattr, []byte("y"), 0)
	case u.mode == flat:
		u.markWritten(dir.path)
		return u.prune(dir, name)
	}
	u.whiteouts[dir.path] = true
	err := unix.Mknodat(dir.fd, name, unix.S_IFCHR, 0)
	if err != unix.EEXIST {
		return err
	}
	if kindAt(dir.fd, name) == unix.S_IFDIR {
		return makeOpaque(dir.fd, name)
	}
	return nil
}

func (u *unpacker) markWritten(p string) {
	for ; p != "/" && !u.written[p]; p = path.Dir(p) {
		u.written[p] = true
	}
}

// prune deletes name from dir, all but the parts that this layer wrote.
func (u *unpacker) prune(dir *folder, name string) error {
	if !u.written[path.Join(dir.path, name)] {
		return u.tree.remove(dir, name)
	}
	if kindAt(dir.fd, name) != unix.S_IFDIR {
		return nil
	}
	child, err := dir.open(name)
	if err != nil {
		return err
	}
	defer child.close()
	return keepTimes(child.fd, func() error { return u.pruneChildren(child) })
}

func (u *unpacker) pruneChildren(dir *folder) error {
	entries, err := os.ReadDir(procPath(dir.fd, "."))
	if err != nil {
		return err
	}
	for _, entry := range entries {
		if err := u.prune(dir, entry.Name()); err != nil {
			return err
		}
	}
	return nil
}

func makeOpaque(dirfd int, name string) error {
	return unix.Lsetxattr(procPath(dirfd, name), opaqueXattr, []byte("y"), 0)
}

func isWhiteout(dirfd int, name string) bool {
	var st unix.Stat_t
	err := unix.Fstatat(dirfd, name, &st, unix.AT_SYMLINK_NOFOLLOW)
	return err == nil && st.Mode&unix.S_IFMT == unix.S_IFCHR && st.Rdev == 0
}
