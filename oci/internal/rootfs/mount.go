package rootfs

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/inroot"
)

// replaceableInProc are the files of /proc that tools such as lxcfs cover with their own.
var replaceableInProc = []string{
	"/proc/cpuinfo", "/proc/diskstats", "/proc/loadavg", "/proc/meminfo", "/proc/net/dev", "/proc/slabinfo",
	"/proc/stat", "/proc/swaps", "/proc/uptime", "/proc/sys/crypto/fips_enabled", "/proc/sys/kernel/ns_last_pid",
}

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

// mountPoint opens the destination of m, after making it if need be.
func (p *Plan) mountPoint(root *os.File, m *mount, isFolder bool) (*os.File, error) {
	if target, err := inroot.Open(root, m.Destination); !errors.Is(err, fs.ErrNotExist) {
		return target, err
	}
	if p.FixedMountPoints && p.holder(m) == nil {
		return nil, errkind.Invalid.Errorf("the mount point does not exist, and a split bundle must bring its own")
	}
	m.madePoint = true
	if isFolder {
		return inroot.Make(root, m.Destination, fs.ModeDir|0o755)
	}
	return inroot.Make(root, m.Destination, 0o644)
}

// makeMountPoints makes those that lie in the root itself, on a thread of its own.
func (p *Plan) makeMountPoints() error {
	if err := unix.Unshare(unix.CLONE_FS); err != nil {
		return err
	}
	unix.Umask(0)
	for i := range p.mounts {
		m, isFolder := &p.mounts[i], true
		if m.remount || p.holder(m) != nil {
			continue
		}
		if m.bind != none {
			source, err := os.Stat(m.Source)
			if err != nil {
				return err
			}
			isFolder = source.IsDir()
		}
		target, err := p.mountPoint(p.Root, m, isFolder)
		if err != nil {
			return err
		}
		_ = target.Close()
	}
	return nil
}

// checkTarget refuses a mount that an image's links have steered to where it does harm.
func (p *Plan) checkTarget(m *mount, target *os.File, source, covered unix.Stat_t) error {
	destination := path.Clean(m.Destination)
	root, err := stat(p.root)
	switch {
	case err != nil:
		return err
	case isDir(source) && !isDir(covered):
		return errors.New("the source is a folder, and the destination is not")
	case !isDir(source) && isDir(covered):
		return errors.New("the destination is a folder, and the source is not")
	case sameFile(root, covered) && destination != "/":
		return errors.New("the destination is a link to the root")
	case isOn(target, unix.PROC_SUPER_MAGIC) && !isOn(m.tree, unix.PROC_SUPER_MAGIC) && !slices.Contains(replaceableInProc, destination):
		return errors.New("the destination is inside /proc")
	case m.isNew() && (m.Type == "proc" || m.Type == "sysfs"):
		// Masks and AppArmor rules name these by path, so they must be where they seem to be.
		direct, err := inroot.OpenHow(p.root, destination, unix.O_PATH, unix.RESOLVE_NO_SYMLINKS)
		if err != nil {
			return fmt.Errorf("%s must be mounted on an ordinary folder, not through a link", m.Type)
		}
		return direct.Close()
	}
	return nil
}

// isRedundant reports whether a two-way bind mount would add nothing, because an earlier one shows
// the same files at its destination. Mounted anyway, it would spread through that one to the host,
// and double the host's mount table at each restart.
func (p *Plan) isRedundant(m *mount, source, covered unix.Stat_t) bool {
	if !m.isTwoWay() || !sameFile(source, covered) {
		return false
	}
	holder := p.holder(m)
	return holder != nil && holder.isTwoWay()
}

// holder returns the earlier mount in which the destination of m lies, or nil.
func (p *Plan) holder(m *mount) (holder *mount) {
	for i := 0; &p.mounts[i] != m; i++ {
		if isWithin(m.Destination, p.mounts[i].Destination) {
			holder = &p.mounts[i]
		}
	}
	return holder
}

// isTwoWay reports whether m is a plain, writable bind mount that shares mounts with the host.
func (m *mount) isTwoWay() bool {
	return m.bind == whole && m.idmap == none && m.own.then(m.recursive).set == 0 &&
		slices.Contains(m.propagation, unix.MS_SHARED|unix.MS_REC)
}

func isWithin(name, dir string) bool {
	return strings.HasPrefix(path.Clean(name)+"/", strings.TrimSuffix(path.Clean(dir), "/")+"/")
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
