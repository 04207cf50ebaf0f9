package overlay

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/inroot"
	"github.com/cri-oci/cri-oci/internal/nsthread"
)

// mountInNamespace does what most kernels allow only of attached mounts: use ID-mapped layers,
// take a page of options, and clone a part of the tree. It attaches them in a mount namespace
// that ends with its thread.
func mountInNamespace(spec Spec) (mount int, err error) {
	err = nsthread.Do(func() error {
		if err := unix.Unshare(unix.CLONE_NEWNS); err != nil {
			return fmt.Errorf("make a mount namespace: %w", err)
		}
		if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""); err != nil {
			return fmt.Errorf("make the mount namespace private: %w", err)
		}
		var open descriptors
		defer open.close()
		if err := attach(spec, &open); err != nil {
			return err
		}
		mount, err = clonePart(spec.Base, spec.SubPath)
		return err
	})
	return mount, err
}

// attach mounts the overlay over spec.Base.
func attach(spec Spec, open *descriptors) error {
	base, err := open.folder(unix.AT_FDCWD, spec.Base)
	if err != nil {
		return err
	}
	lowerBase := base
	if spec.UserNS != nil {
		if lowerBase, err = mapOwners(spec, base, open); err != nil {
			return err
		}
	}
	// From inside /proc/self/fd a layer's name is a number, so hundreds fit in the page.
	lowers, err := open.list(lowerBase, spec.Lower, "")
	if err != nil {
		return err
	}
	if err := unix.Chdir("/proc/self/fd"); err != nil {
		return err
	}
	data := []string{"lowerdir=" + lowers}
	for _, o := range spec.options(base) {
		switch {
		case o.value == "":
			data = append(data, o.key)
		case o.key == "context":
			data = append(data, o.key+`="`+o.value+`"`)
		default:
			data = append(data, o.key+"="+o.value)
		}
	}
	var flags uintptr
	if spec.Upper == "" {
		flags = unix.MS_RDONLY
	}
	err = unix.Mount("overlay", spec.Base, "overlay", flags, strings.Join(data, ","))
	if errors.Is(err, unix.EINVAL) && spec.UserNS != nil {
		return errkind.Unsupported.Errorf("ID-mapped layers need Linux 5.19 or later: %w", err)
	}
	return err
}

// mapOwners returns an ID-mapped view of base. The upper layer is not seen through it: overlayfs
// writes there as the host's root, whom the mapping leaves out.
func mapOwners(spec Spec, base int, open *descriptors) (int, error) {
	view, err := unix.OpenTree(base, "", unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC|unix.AT_EMPTY_PATH|unix.AT_RECURSIVE)
	if err != nil {
		return -1, fmt.Errorf("clone the mount of %s: %w", spec.Base, err)
	}
	*open = append(*open, view)
	attr := unix.MountAttr{Attr_set: unix.MOUNT_ATTR_IDMAP, Userns_fd: uint64(spec.UserNS.Fd())}
	if err := unix.MountSetattr(view, "", unix.AT_EMPTY_PATH|unix.AT_RECURSIVE, &attr); err != nil {
		return -1, errkind.Unsupported.Errorf("ID-map the file system of %s: %w", spec.Base, err)
	}
	if err := unix.MoveMount(view, "", unix.AT_FDCWD, spec.Base, unix.MOVE_MOUNT_F_EMPTY_PATH|unix.MOVE_MOUNT_T_SYMLINKS); err != nil {
		return -1, fmt.Errorf("attach the ID-mapped layers: %w", err)
	}
	if spec.Upper == "" {
		return view, nil
	}
	var root unix.Stat_t // a layer's own folder is root's
	if err := unix.Fstatat(view, spec.Lower[0], &root, 0); err != nil {
		return -1, err
	}
	return view, unix.Fchownat(base, spec.Upper, int(root.Uid), int(root.Gid), 0)
}

// clonePart returns a detached copy of subPath in the mount on dir.
func clonePart(dir, subPath string) (int, error) {
	root, err := os.OpenFile(dir, unix.O_PATH|unix.O_DIRECTORY, 0)
	if err != nil {
		return -1, err
	}
	defer root.Close()
	part, err := inroot.Open(root, "/"+subPath)
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENOTDIR) {
		return -1, errkind.NotFound.Errorf("the image has no %q", subPath)
	}
	if err != nil {
		return -1, fmt.Errorf("in the image: %w", err)
	}
	defer part.Close()
	return unix.OpenTree(int(part.Fd()), "", unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC|unix.AT_EMPTY_PATH)
}
