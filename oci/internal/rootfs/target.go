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
