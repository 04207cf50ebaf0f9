package rootfs

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/nsthread"
)

const templateMountPoint = "/root"

// NewTemplate returns a mount namespace that holds one empty, read-only tmpfs.
func NewTemplate() (namespace *os.File, err error) {
	err = nsthread.Do(func() error {
		if err := unix.Unshare(unix.CLONE_NEWNS); err != nil {
			return err
		}
		if err := unix.Mount("", "/", "", unix.MS_PRIVATE|unix.MS_REC, ""); err != nil {
			return err
		}
		if namespace, err = os.Open("/proc/thread-self/ns/mnt"); err != nil {
			return err
		}
		root, err := newTmpfs("", 0)
		if err != nil {
			return err
		}
		defer root.Close()
		// Any folder will do as a mount point, and this one is known to exist.
		return errors.Join(unix.Mkdirat(int(root.Fd()), "."+templateMountPoint, 0o755), setAttributes(root, top, readOnly),
			unix.MoveMount(int(root.Fd()), "", unix.AT_FDCWD, "/proc", unix.MOVE_MOUNT_F_EMPTY_PATH), pivot(root, false))
	})
	if err != nil {
		_ = namespace.Close() // may be nil
		return nil, fmt.Errorf("create an empty mount namespace: %w", err)
	}
	return namespace, nil
}
