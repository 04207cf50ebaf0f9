// Package du measures a tree on disk, also while a container changes it.
//
// It goes from descriptor to descriptor and follows no link, so it never leaves the tree.
package du

import (
	"context"
	"errors"
	"io/fs"

	"golang.org/x/sys/unix"
)

// maxDepth bounds the descriptors of one walk. No path can name anything deeper.
const maxDepth = unix.PathMax / 2

// Size is the space that a tree takes. A file with several names counts once.
type Size struct {
	Bytes  int64 `json:"bytes"`
	Inodes int64 `json:"inodes"`
}

// Add returns the sum.
func (s Size) Add(other Size) Size { return Size{s.Bytes + other.Bytes, s.Inodes + other.Inodes} }

// Measure walks dir. What vanishes meanwhile is left out.
func Measure(ctx context.Context, dir string) (Size, error) {
	w := walk{ctx: ctx, linked: map[uint64]bool{}, buf: make([]byte, 8<<10)}
	if err := w.visit(unix.AT_FDCWD, dir, 0); err != nil {
		return Size{}, &fs.PathError{Op: "measure", Path: dir, Err: err}
	}
	return w.size, nil
}

type walk struct {
	ctx    context.Context
	size   Size
	linked map[uint64]bool
	buf    []byte
}

func (w *walk) visit(dirfd int, name string, depth int) error {
	var st unix.Stat_t
	if err := unix.Fstatat(dirfd, name, &st, unix.AT_SYMLINK_NOFOLLOW); err != nil {
		return err
	}
	isDir := st.Mode&unix.S_IFMT == unix.S_IFDIR
	if !isDir && st.Nlink > 1 {
		if w.linked[st.Ino] {
			return nil
		}
		w.linked[st.Ino] = true
	}
	w.size = w.size.Add(Size{st.Blocks * 512, 1})
	if !isDir || depth == maxDepth {
		return nil
	}
	fd, err := unix.Openat(dirfd, name, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_NOATIME|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer func() { _ = unix.Close(fd) }()
	return w.children(fd, depth+1)
}

func (w *walk) children(fd, depth int) error {
	for w.ctx.Err() == nil {
		n, err := unix.ReadDirent(fd, w.buf)
		if n <= 0 {
			return err
		}
		_, _, names := unix.ParseDirent(w.buf[:n], -1, nil)
		for _, name := range names {
			if err := w.visit(fd, name, depth); err != nil && !errors.Is(err, unix.ENOENT) && !errors.Is(err, unix.ENOTDIR) && !errors.Is(err, unix.ELOOP) {
				return err
			}
		}
	}
	return w.ctx.Err()
}
