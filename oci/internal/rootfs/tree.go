package rootfs

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// cloneTree returns a detached copy of the mounts at a path of this thread's namespace.
func cloneTree(source string, r reach) (*os.File, error) {
	fd, err := unix.OpenTree(unix.AT_FDCWD, source, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC|r.flags())
	if errors.Is(err, unix.ENOENT) {
		return nil, errkind.NotFound.Errorf("source %s does not exist", source)
	}
	if err != nil {
		return nil, fmt.Errorf("source %s: %w", source, err)
	}
	return os.NewFile(uintptr(fd), source), nil
}

// bind mounts source on target, changed by a. Both are open files in this thread's namespace.
func bind(source, target *os.File, r reach, a attributes) error {
	fd, err := unix.OpenTree(int(source.Fd()), "", unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC|unix.AT_EMPTY_PATH|r.flags())
	if err != nil {
		return err
	}
	tree := os.NewFile(uintptr(fd), source.Name())
	defer tree.Close()
	if err := setAttributes(tree, top, a); err != nil {
		return err
	}
	return attach(tree, target)
}

// newTmpfs returns an empty, detached tmpfs.
func newTmpfs(label string, set int) (*os.File, error) {
	context, err := unix.Fsopen("tmpfs", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return nil, err
	}
	defer unix.Close(context)
	err = errors.Join(unix.FsconfigSetString(context, "source", "tmpfs"), unix.FsconfigSetString(context, "mode", "755"))
	if err == nil && label != "" {
		err = unix.FsconfigSetString(context, "context", label)
	}
	if err == nil {
		err = unix.FsconfigCreate(context)
	}
	if err != nil {
		return nil, err
	}
	fd, err := unix.Fsmount(context, unix.FSMOUNT_CLOEXEC, set|unix.MOUNT_ATTR_NOSUID|unix.MOUNT_ATTR_NODEV|unix.MOUNT_ATTR_NOEXEC)
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(fd), "tmpfs"), nil
}

func attach(tree, target *os.File) error {
	return unix.MoveMount(int(tree.Fd()), "", int(target.Fd()), "", unix.MOVE_MOUNT_F_EMPTY_PATH|unix.MOVE_MOUNT_T_EMPTY_PATH)
}

func change(tree *os.File, r reach, attr unix.MountAttr) error {
	if attr == (unix.MountAttr{}) {
		return nil
	}
	return unix.MountSetattr(int(tree.Fd()), "", unix.AT_EMPTY_PATH|r.flags(), &attr)
}

func setAttributes(tree *os.File, r reach, a attributes) error {
	return change(tree, r, unix.MountAttr{Attr_set: a.set, Attr_clr: a.clear})
}

var readOnly = attributes{set: unix.MOUNT_ATTR_RDONLY}

func setPropagation(tree *os.File, p Propagation) error {
	r := top
	if p&unix.MS_REC != 0 {
		r = whole
	}
	return change(tree, r, unix.MountAttr{Propagation: uint64(p &^ unix.MS_REC)})
}

func stat(file *os.File) (info unix.Stat_t, err error) {
	err = unix.Fstat(int(file.Fd()), &info)
	return info, err
}

func isDir(info unix.Stat_t) bool { return info.Mode&unix.S_IFMT == unix.S_IFDIR }

func sameFile(a, b unix.Stat_t) bool { return a.Dev == b.Dev && a.Ino == b.Ino }

// isOn reports whether file is on a file system with that magic number.
func isOn(file *os.File, magic int64) bool {
	var info unix.Statfs_t
	return unix.Fstatfs(int(file.Fd()), &info) == nil && info.Type == magic
}

// CloneMount returns a detached copy of the one mount at a path of another mount namespace.
func CloneMount(namespace *os.File, path string) (tree *os.File, err error) {
	err = Site{Namespace: namespace}.do(func() error {
		tree, err = cloneTree(path, top)
		return err
	})
	return tree, err
}
