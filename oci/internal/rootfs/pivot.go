package rootfs

import (
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// NeedsChroot reports whether the stub must still call chroot after [Plan.Build].
// Otherwise pivot_root has moved it.
func (p *Plan) NeedsChroot() bool { return p.NoPivot || p.Base == Host }

func (p *Plan) switchRoot() (err error) {
	switch {
	case p.Base == Host:
	case p.NoPivot:
		err = moveOverRoot(p.root)
	default:
		err = pivot(p.root, p.Base == HostCopy)
	}
	if err != nil {
		return err
	}
	// The mounts below the root keep what their own options gave them, unless all are to be shared.
	propagation := p.rootPropagation()
	if !propagation.is(unix.MS_SHARED) {
		propagation &^= unix.MS_REC
	}
	return setPropagation(p.root, propagation)
}

// pivot makes root the root of the namespace, and unmounts all that was there before.
// Pivoting a folder onto itself stacks the old root on top, so it needs no place to go.
func pivot(root *os.File, hostCopy bool) error {
	if err := unix.Fchdir(int(root.Fd())); err != nil {
		return err
	}
	old, err := os.OpenFile("/", unix.O_PATH, 0)
	if err != nil {
		return err
	}
	defer old.Close()
	if err := unix.PivotRoot(".", "."); err != nil {
		return fmt.Errorf("pivot_root: %w", err)
	}
	if hostCopy { // or the unmount would spread to the host
		if err := setPropagation(old, unix.MS_SLAVE|unix.MS_REC); err != nil {
			return err
		}
	}
	return unix.Unmount(".", unix.MNT_DETACH)
}

// moveOverRoot hides the host's mounts below root. The host's /proc and /sys go first: while a
// whole one is in the namespace, a user namespace may mount another without the masks.
func moveOverRoot(root *os.File) error {
	if err := unix.Fchdir(int(root.Fd())); err != nil {
		return err
	}
	for _, dir := range []string{"/proc", "/sys"} {
		for unix.Mount("", dir, "", unix.MS_SLAVE|unix.MS_REC, "") == nil && unix.Unmount(dir, unix.MNT_DETACH) == nil {
		}
	}
	if err := unix.Mount("", "/", "", unix.MS_SLAVE, ""); err != nil {
		return err
	}
	return unix.Mount(".", "/", "", unix.MS_MOVE, "")
}
