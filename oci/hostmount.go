package oci

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// hostMount is a folder that a container without a mount namespace mounts its root on.
type hostMount struct {
	Path  string `json:"path"`
	Below uint64 `json:"below"` // the ID of the mount that held the folder before
}

func newHostMount(path string) (hostMount, error) {
	id, err := mountID(path)
	return hostMount{path, id}, err
}

func mountID(path string) (uint64, error) {
	var info unix.Statx_t
	if err := unix.Statx(unix.AT_FDCWD, path, 0, unix.STATX_MNT_ID, &info); err != nil {
		return 0, &os.PathError{Op: "statx", Path: path, Err: err}
	}
	return info.Mnt_id, nil
}

// remove unmounts the container's root with all below it, and never what was there before.
func (m hostMount) remove() error {
	if m.Path == "" {
		return nil
	}
	if id, err := mountID(m.Path); err != nil || id == m.Below {
		return nil //nolint:nilerr // a folder that is gone has no mount
	}
	// The first call keeps the unmount of a shared volume's mounts from spreading to their source.
	err := errors.Join(unix.Mount("", m.Path, "", unix.MS_SLAVE|unix.MS_REC, ""), unix.Unmount(m.Path, unix.MNT_DETACH))
	if err != nil && !errors.Is(err, unix.EINVAL) {
		return fmt.Errorf("unmount %s: %w", m.Path, err)
	}
	return nil
}
