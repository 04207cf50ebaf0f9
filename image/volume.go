package image

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/inroot"
	"github.com/cri-oci/cri-oci/internal/treecopy"
)

// CreateVolume makes a folder for one of the volumes that an image declares, and returns its path
// on the host. It starts as a copy of path in root, with its owner and mode, and lasts until
// [Store.RemoveRoot]. root is the mount from [Store.CreateRoot], in which nothing may run yet.
// If that is ID-mapped, so are the owners of the copy: mount it as it is.
func (s *Store) CreateVolume(id string, root *os.File, path string) (string, error) {
	if err := checkID(id); err != nil {
		return "", err
	}
	dir, err := os.MkdirTemp(s.path(rootsDir, id), "volume-")
	if err == nil {
		err = copyVolume(s.ctx, dir, root, path)
	}
	if err != nil {
		return "", markFull(fmt.Errorf("create the image's volume %q: %w", path, err))
	}
	return dir, nil
}

func copyVolume(ctx context.Context, dir string, root *os.File, path string) error {
	source, err := inroot.Open(root, filepath.Join("/", path))
	if errors.Is(err, unix.ENOENT) {
		return ownLikeRoot(dir, root)
	}
	if err != nil {
		return errkind.Invalid.Mark(err)
	}
	defer source.Close()
	if info, err := source.Stat(); err != nil || !info.IsDir() {
		return errkind.Invalid.Errorf("it is not a folder in the image")
	}
	return treecopy.Copy(ctx, dir, source, nil)
}

// ownLikeRoot gives dir to the container's root user.
func ownLikeRoot(dir string, root *os.File) error {
	var st unix.Stat_t
	if err := unix.Fstat(int(root.Fd()), &st); err != nil {
		return err
	}
	return errors.Join(os.Chown(dir, int(st.Uid), int(st.Gid)), os.Chmod(dir, 0o755))
}
