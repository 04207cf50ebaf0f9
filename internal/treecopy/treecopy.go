// Package treecopy copies a folder exactly: every kind of file, with owners, modes, times,
// extended attributes and hard links. It shares blocks where the file system can, and keeps holes.
//
// It follows no link below the source, so the source may be a container's root.
package treecopy

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/inroot"
	"github.com/cri-oci/cri-oci/internal/xattr"
)

// Copy copies the folder from into the empty folder to, which gets its attributes too.
// If skip is not nil, it is asked about each path from the top. Nobody else may write to to.
func Copy(ctx context.Context, to string, from *os.File, skip func(name string) bool) error {
	var stat unix.Stat_t
	if err := unix.Stat(to, &stat); err != nil {
		return &fs.PathError{Op: "stat", Path: to, Err: err}
	}
	c := copier{ctx: ctx, to: to, toInode: inode{stat.Dev, stat.Ino}, skip: skip, linked: map[inode]string{}}
	return c.copy(from, ".", ".")
}

type inode struct{ device, number uint64 }

type copier struct {
	ctx     context.Context
	to      string
	toInode inode
	skip    func(string) bool
	linked  map[inode]string // where each file with several names has gone
}

// copy copies the file base of the folder parent, whose path from the top is name.
func (c *copier) copy(parent *os.File, base, name string) error {
	source, err := inroot.OpenHow(parent, base, unix.O_PATH|unix.O_NOFOLLOW, 0)
	if err != nil {
		return fmt.Errorf("copy %s: %w", name, err)
	}
	defer source.Close()
	var stat unix.Stat_t
	if err := errors.Join(c.ctx.Err(), unix.Fstat(int(source.Fd()), &stat)); err != nil {
		return err
	}
	target, isDir := filepath.Join(c.to, name), stat.Mode&unix.S_IFMT == unix.S_IFDIR
	switch id := (inode{stat.Dev, stat.Ino}); {
	case id == c.toInode:
		return errkind.Invalid.Errorf("the destination is inside the folder that is copied")
	case stat.Nlink > 1 && !isDir:
		if first, seen := c.linked[id]; seen {
			return os.Link(first, target)
		}
		c.linked[id] = target
	}
	if isDir {
		if err := c.copyFolder(source, name, target); err != nil {
			return err
		}
	} else {
		err = create(source, target, &stat)
	}
	if err == nil {
		// A folder's come last, or its default access list would spread to what is put in it.
		err = copyAttributes(inroot.Path(parent)+"/"+base, target, &stat)
	}
	if err != nil {
		return fmt.Errorf("copy %s: %w", name, err)
	}
	return nil
}

func (c *copier) copyFolder(source *os.File, name, target string) error {
	if name != "." {
		if err := os.Mkdir(target, 0o700); err != nil {
			return err
		}
	}
	folder, err := inroot.Reopen(source, unix.O_RDONLY)
	if err != nil {
		return err
	}
	defer folder.Close()
	names, err := folder.Readdirnames(0)
	for i := 0; err == nil && i < len(names); i++ {
		if child := path.Join(name, names[i]); c.skip == nil || !c.skip(child) {
			err = c.copy(folder, names[i], child)
		}
	}
	return err
}

func create(source *os.File, target string, stat *unix.Stat_t) error {
	switch stat.Mode & unix.S_IFMT {
	case unix.S_IFREG:
		return copyContent(source, target, stat.Size)
	case unix.S_IFLNK:
		link, err := inroot.Readlink(source, "")
		if err != nil {
			return err
		}
		return os.Symlink(link, target)
	}
	return unix.Mknod(target, stat.Mode&unix.S_IFMT, int(stat.Rdev))
}

func copyContent(source *os.File, target string, size int64) (err error) {
	from, err := inroot.Reopen(source, unix.O_RDONLY)
	if err != nil {
		return err
	}
	defer from.Close()
	to, err := os.OpenFile(target, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, to.Close()) }()
	if size == 0 || unix.IoctlFileClone(int(to.Fd()), int(from.Fd())) == nil {
		return nil
	}
	for end := int64(0); end < size; {
		start, err := from.Seek(end, unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) { // only a hole is left
			break
		}
		if err == nil {
			end, err = from.Seek(start, unix.SEEK_HOLE)
		}
		if err == nil {
			err = copyRange(to, from, start, end)
		}
		if err != nil {
			return err
		}
	}
	return to.Truncate(size)
}

func copyRange(to, from *os.File, start, end int64) error {
	for _, file := range []*os.File{to, from} {
		if _, err := file.Seek(start, io.SeekStart); err != nil {
			return err
		}
	}
	_, err := io.CopyN(to, from, end-start)
	return err
}

// copyAttributes sets the owner first, because that clears set-ID bits and file capabilities.
func copyAttributes(source, target string, stat *unix.Stat_t) error {
	xattrs, err := xattr.Read(source)
	if err != nil {
		return err
	}
	if err := os.Lchown(target, int(stat.Uid), int(stat.Gid)); err != nil {
		return err
	}
	for name, value := range xattrs {
		if err := unix.Lsetxattr(target, name, []byte(value), 0); err != nil {
			return fmt.Errorf("set extended attribute %q: %w", name, err)
		}
	}
	if stat.Mode&unix.S_IFMT != unix.S_IFLNK {
		if err := unix.Chmod(target, stat.Mode&^unix.S_IFMT); err != nil {
			return err
		}
	}
	return unix.UtimesNanoAt(unix.AT_FDCWD, target, []unix.Timespec{stat.Atim, stat.Mtim}, unix.AT_SYMLINK_NOFOLLOW)
}
