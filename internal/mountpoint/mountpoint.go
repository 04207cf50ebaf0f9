// Package mountpoint mounts things on new paths of this process's namespace, and removes those again.
//
// The paths are the runtime's own, never ones that a container can change. After a failure the
// path may exist, so whoever names one calls [Remove] in any case.
package mountpoint

import (
	"errors"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
)

// Pin keeps the namespace at source alive, by mounting it on a new file.
func Pin(source, path string) error {
	err := unix.Mknod(path, unix.S_IFREG|0o400, 0)
	if err == nil {
		err = unix.Mount(source, path, "", unix.MS_BIND, "")
	}
	if err != nil {
		return &fs.PathError{Op: "pin a namespace at", Path: path, Err: err}
	}
	return nil
}

// Attach puts a detached mount on a new folder, or on a new file if it shows a file.
func Attach(tree *os.File, path string) error {
	info, err := tree.Stat()
	if err != nil {
		return err
	}
	if info.IsDir() {
		err = unix.Mkdir(path, 0o700)
	} else {
		err = unix.Mknod(path, unix.S_IFREG|0o400, 0)
	}
	if err == nil {
		err = unix.MoveMount(int(tree.Fd()), "", unix.AT_FDCWD, path, unix.MOVE_MOUNT_F_EMPTY_PATH)
	}
	if err != nil {
		return &fs.PathError{Op: "attach a mount at", Path: path, Err: err}
	}
	return nil
}

// Remove removes a mount point, with all that is mounted on it and below it. It can be repeated.
func Remove(path string) error {
	err := unix.Unmount(path, unix.MNT_DETACH|unix.UMOUNT_NOFOLLOW)
	if err != nil && !errors.Is(err, unix.EINVAL) && !errors.Is(err, unix.ENOENT) {
		return &fs.PathError{Op: "unmount", Path: path, Err: err}
	}
	if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
