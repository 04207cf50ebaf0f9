package rootfs

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/inroot"
)

// copyFolder copies what the folder dir below from holds to the same place below to.
// It follows no link.
func copyFolder(from, to *os.File, dir string) error {
	source, err := inroot.OpenHow(from, dir, unix.O_RDONLY|unix.O_DIRECTORY, unix.RESOLVE_NO_SYMLINKS)
	if err != nil {
		return err
	}
	names, err := source.Readdirnames(0)
	if err := errors.Join(err, source.Close()); err != nil {
		return err
	}
	for _, name := range names {
		name = path.Join(dir, name)
		isFolder, err := copyEntry(from, to, name)
		if err != nil {
			return fmt.Errorf("copy up %s: %w", name, err)
		}
		if isFolder {
			if err := copyFolder(from, to, name); err != nil {
				return err
			}
		}
	}
	return nil
}

// copyEntry may name its copy by path, because nobody else can reach the detached mount to.
func copyEntry(from, to *os.File, name string) (isFolder bool, err error) {
	entry, err := inroot.OpenHow(from, name, unix.O_PATH|unix.O_NOFOLLOW, unix.RESOLVE_NO_SYMLINKS)
	if err != nil {
		return false, err
	}
	defer entry.Close()
	info, err := stat(entry)
	if err != nil {
		return false, err
	}
	dir, kind := int(to.Fd()), info.Mode&unix.S_IFMT
	switch kind {
	case unix.S_IFDIR:
		err = unix.Mkdirat(dir, name, 0o700)
	case unix.S_IFREG:
		err = copyContent(from, to, name, info)
	case unix.S_IFLNK:
		var target string
		if target, err = inroot.Readlink(entry, ""); err == nil {
			err = unix.Symlinkat(target, dir, name)
		}
	default:
		err = unix.Mknodat(dir, name, info.Mode, int(info.Rdev))
	}
	if err != nil {
		return false, err
	}
	// EOVERFLOW is an owner that the container's user namespace does not map. Its root stands in.
	err = unix.Fchownat(dir, name, int(info.Uid), int(info.Gid), unix.AT_SYMLINK_NOFOLLOW)
	if err != nil && !errors.Is(err, unix.EOVERFLOW) {
		return false, err
	}
	if kind == unix.S_IFLNK {
		return false, nil
	}
	return kind == unix.S_IFDIR, unix.Fchmodat(dir, name, info.Mode&^unix.S_IFMT, 0)
}

// copyContent has no /proc to reopen the checked file through, so it makes sure that the name
// still leads to that file: in a shared volume, a neighbour could swap it for a device.
func copyContent(from, to *os.File, name string, checked unix.Stat_t) error {
	source, err := inroot.OpenHow(from, name, unix.O_RDONLY|unix.O_NONBLOCK|unix.O_NOCTTY, unix.RESOLVE_NO_SYMLINKS)
	if err != nil {
		return err
	}
	defer source.Close()
	if opened, err := stat(source); err != nil || !sameFile(opened, checked) {
		return errors.New("it was replaced while it was being copied")
	}
	target, err := inroot.OpenHow(to, name, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL, unix.RESOLVE_NO_SYMLINKS)
	if err != nil {
		return err
	}
	_, err = io.CopyN(target, source, checked.Size)
	return errors.Join(err, target.Close())
}
