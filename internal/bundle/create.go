package bundle

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/treecopy"
)

// Create makes the folder dir, whole or not at all. It must not exist, or be empty. fill gets
// an empty folder that only root may enter, which takes the place of dir if fill succeeds.
func Create(dir string, fill func(staged string) error) (err error) {
	if dir, err = destination(dir); err != nil {
		return err
	}
	scratch, err := os.MkdirTemp(filepath.Dir(dir), ".partial-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(scratch)) }()
	// Files would inherit a default access list of the folder above, and change the digest.
	_ = unix.Removexattr(scratch, "system.posix_acl_default")
	staged := filepath.Join(scratch, "bundle")
	if err := os.Mkdir(staged, 0o700); err != nil {
		return err
	}
	if err := fill(staged); err != nil {
		return err
	}
	if err := unix.Rename(staged, dir); err != nil { // os.Rename refuses an empty folder too
		return &os.LinkError{Op: "rename", Old: staged, New: dir, Err: err}
	}
	return nil
}

// destination returns the real path of dir, once it is sure that a rename can replace it.
func destination(dir string) (string, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return "", err
	}
	info, err := os.Stat(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return dir, nil
	}
	if entries, readErr := os.ReadDir(dir); err != nil || readErr != nil || len(entries) > 0 {
		return "", errkind.Exists.Errorf("%s exists, and is not an empty folder", dir)
	}
	// The caller's shell would be left in the folder that was replaced, and see nothing.
	if here, err := os.Stat("."); err == nil && os.SameFile(here, info) {
		return "", errkind.Invalid.Errorf("%s is the current folder, which cannot be replaced: name a new one inside it", dir)
	}
	var stat unix.Statx_t
	if unix.Statx(unix.AT_FDCWD, dir, 0, 0, &stat) == nil && stat.Attributes&unix.STATX_ATTR_MOUNT_ROOT != 0 {
		return "", errkind.Invalid.Errorf("%s is a mount point, which cannot be replaced: name a new folder inside it", dir)
	}
	return filepath.EvalSymlinks(dir)
}

// Copy copies the bundle in from to the new folder to.
func Copy(ctx context.Context, to, from string) error {
	if _, err := os.Lstat(filepath.Join(from, ConfigFile)); err != nil {
		return errkind.NotFound.Errorf("%s is not a bundle: it has no %s", from, ConfigFile)
	}
	source, err := os.OpenFile(from, unix.O_PATH|unix.O_DIRECTORY, 0)
	if err != nil {
		return err
	}
	defer source.Close()
	return Create(to, func(staged string) error { return treecopy.Copy(ctx, staged, source, nil) })
}
