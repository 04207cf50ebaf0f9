package rootfs

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/inroot"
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
