package rootfs

import (
	"errors"
	"fmt"
	"os"
	"path"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/inroot"
)

func (p *Plan) openSources() error {
	if err := p.openRoot(); err != nil {
		return err
	}
	for i := range p.mounts {
		if err := p.openSource(&p.mounts[i]); err != nil {
			return fmt.Errorf("mount %s: %w", p.mounts[i].Destination, err)
		}
	}
	return nil
}

func (p *Plan) openSource(m *mount) (err error) {
	if m.tree != nil || m.remount {
		return nil
	}
	if m.tree, err = p.keep(cloneTree(m.Source, m.bind)); err != nil {
		return err
	}
	return setPropagation(m.tree, p.inherited())
}

func (p *Plan) mountAll() error {
	if err := p.attachRoot(); err != nil {
		return err
	}
	for i := range p.mounts {
		if err := p.mount(&p.mounts[i]); err != nil {
			return fmt.Errorf("mount %s: %w", p.mounts[i].Destination, err)
		}
	}
	for _, link := range p.Links {
		if err := p.link(link); err != nil {
			return err
		}
	}
	return nil
}

func (p *Plan) mount(m *mount) error {
	if m.remount {
		return p.remount(m)
	}
	if err := p.openSource(m); err != nil {
		return err
	}
	source, err := stat(m.tree)
	if err != nil {
		return err
	}
	target, err := p.mountPoint(p.root, m, isDir(source))
	if err != nil {
		return err
	}
	defer target.Close()
	covered, err := stat(target)
	if err != nil {
		return err
	}
	if err := p.checkTarget(m, target, source, covered); err != nil {
		return errkind.Invalid.Mark(err)
	}
	if p.isRedundant(m, source, covered) {
		return nil
	}
	if m.Type == "tmpfs" && m.isNew() && !m.madePoint {
		if err := m.takeOver(target, covered); err != nil {
			return err
		}
	}
	if err := m.attach(target); err != nil {
		return err
	}
	if path.Clean(m.Destination) == "/" {
		p.root = m.tree
	}
	return nil
}

// takeOver makes a new tmpfs resemble the folder that it will cover.
func (m *mount) takeOver(target *os.File, covered unix.Stat_t) error {
	if !m.has("mode") {
		if err := unix.Fchmodat(int(m.tree.Fd()), ".", covered.Mode&^unix.S_IFMT, 0); err != nil {
			return err
		}
	}
	if m.copyUp {
		return copyFolder(target, m.tree, ".")
	}
	return nil
}

// attach sets the mount's flags while nobody can see it, and then mounts it on target.
func (m *mount) attach(target *os.File) error {
	if m.idmap != none {
		mapping := unix.MountAttr{Attr_set: unix.MOUNT_ATTR_IDMAP, Userns_fd: uint64(m.idMap.Fd())}
		if err := change(m.tree, m.idmap, mapping); errors.Is(err, unix.EINVAL) {
			return errkind.Unsupported.Errorf("the file system of %s does not support ID-mapped mounts", m.Source)
		} else if err != nil {
			return fmt.Errorf("map IDs: %w", err)
		}
	}
	if !m.isNew() { // a new file system got its own flags when it was made
		if err := setAttributes(m.tree, top, m.own); err != nil {
			return fmt.Errorf("set options: %w", err)
		}
	}
	if err := setAttributes(m.tree, whole, m.recursive); err != nil {
		return fmt.Errorf("set recursive options: %w", err)
	}
	if err := attach(m.tree, target); err != nil {
		return err
	}
	return m.propagate(m.tree)
}

func (m *mount) propagate(tree *os.File) error {
	for _, p := range m.propagation {
		if err := setPropagation(tree, p); err != nil {
			return fmt.Errorf("set propagation: %w", err)
		}
	}
	return nil
}

// remount changes the mount that is at the destination already.
func (p *Plan) remount(m *mount) error {
	target, err := inroot.Open(p.root, m.Destination)
	if err != nil {
		return err
	}
	defer target.Close()
	if m.bind == none && len(m.data) > 0 {
		if err := reconfigure(target, m.data); err != nil {
			return err
		}
	}
	return errors.Join(setAttributes(target, top, m.own), setAttributes(target, whole, m.recursive), m.propagate(target))
}

func reconfigure(target *os.File, data []string) error {
	context, err := unix.Fspick(int(target.Fd()), "", unix.FSPICK_CLOEXEC|unix.FSPICK_EMPTY_PATH)
	if err != nil {
		return err
	}
	defer unix.Close(context)
	for _, option := range data {
		if key, value, ok := strings.Cut(option, "="); ok {
			err = unix.FsconfigSetString(context, key, value)
		} else {
			err = unix.FsconfigSetFlag(context, key)
		}
		if err != nil {
			return fmt.Errorf("option %q: %w", option, err)
		}
	}
	return unix.FsconfigReconfigure(context)
}
