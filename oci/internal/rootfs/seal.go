package rootfs

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/inroot"
	"github.com/cri-oci/cri-oci/internal/nsthread"
)

// seal takes away what the container must not have: write access, masked files, and the host.
func (p *Plan) seal() error {
	if process := p.Spec.Process; process != nil {
		cwd, err := inroot.Make(p.root, process.Cwd, fs.ModeDir|0o755)
		if _, err = p.keep(cwd, err); err != nil {
			return fmt.Errorf("working directory: %w", err)
		}
	}
	if linux := p.Spec.Linux; linux != nil {
		err := p.eachThatExists(linux.ReadonlyPaths, "make read-only", p.makeReadOnly)
		if err != nil {
			return err
		}
		if err := p.eachThatExists(linux.MaskedPaths, "mask", (&masker{plan: p}).mask); err != nil {
			return err
		}
	}
	for i := range p.mounts {
		if m := &p.mounts[i]; m.isNew() && m.Type == "tmpfs" && m.readOnly() {
			if err := setAttributes(m.tree, top, readOnly); err != nil {
				return fmt.Errorf("make %s read-only: %w", m.Destination, err)
			}
		}
	}
	if p.Spec.Root.Readonly {
		if err := setAttributes(p.root, top, readOnly); err != nil {
			return fmt.Errorf("make the root read-only: %w", err)
		}
	}
	if err := p.switchRoot(); err != nil {
		return fmt.Errorf("switch to the container's root: %w", err)
	}
	return nil
}

func (p *Plan) eachThatExists(paths []string, verb string, cover func(target *os.File) error) error {
	for _, name := range paths {
		target, err := inroot.Open(p.root, name)
		if errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENOTDIR) {
			continue
		}
		if err == nil {
			err = errors.Join(cover(target), target.Close())
		}
		if err != nil {
			return fmt.Errorf("%s %s: %w", verb, name, err)
		}
	}
	return nil
}

// makeReadOnly mounts nothing on the root: the masks would miss that copy, and "/.." leads to it.
func (p *Plan) makeReadOnly(target *os.File) error {
	if p.isRoot(target) {
		return setAttributes(target, top, readOnly)
	}
	return bind(target, target, whole, readOnly)
}

func (p *Plan) isRoot(target *os.File) bool {
	root, rootErr := stat(p.root)
	info, err := stat(target)
	return rootErr == nil && err == nil && sameFile(root, info)
}

// masker covers files with /dev/null, and all folders with one empty tmpfs.
type masker struct {
	plan        *Plan
	null, empty *os.File
}

func (m *masker) mask(target *os.File) error {
	info, err := stat(target)
	switch {
	case err != nil:
		return err
	case m.plan.isRoot(target):
		return errkind.Invalid.Errorf("it is the root, or a link to it")
	case isDir(info) && m.empty != nil:
		return bind(m.empty, target, top, attributes{})
	case isDir(info):
		if m.empty, err = m.plan.keep(newTmpfs(m.plan.label(), unix.MOUNT_ATTR_RDONLY)); err != nil {
			return err
		}
		return attach(m.empty, target)
	case m.null == nil:
		if m.null, err = m.plan.keep(Null(m.plan.root)); err != nil {
			return err
		}
	}
	return bind(m.null, target, top, attributes{})
}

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
