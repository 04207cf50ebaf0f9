package layer

import (
	"archive/tar"
	"fmt"
	"io/fs"
	"math"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/xattr"
)

const (
	paxXattr   = "SCHILY.xattr."
	accessACL  = "system.posix_acl_access"
	defaultACL = "system.posix_acl_default"
)

// attributes are all that a file has besides its name, kind and content.
type attributes struct {
	uid, gid, mode uint32
	atime, mtime   unix.Timespec
	xattrs         map[string]string
	dropsInherited bool // the access lists that a new file has from its folder's default one
}

func headerAttributes(h *tar.Header) (attributes, error) {
	// To chown, the highest ID means "leave it to root".
	if h.Uid < 0 || h.Uid >= math.MaxUint32 || h.Gid < 0 || h.Gid >= math.MaxUint32 {
		return attributes{}, errkind.Invalid.Errorf("owner %d:%d is out of range", h.Uid, h.Gid)
	}
	a := attributes{uid: uint32(h.Uid), gid: uint32(h.Gid), mode: uint32(h.Mode & 0o7777), mtime: timespec(h.ModTime)}
	a.atime = a.mtime
	if h.AccessTime.After(h.ModTime) {
		a.atime = timespec(h.AccessTime)
	}
	for key, value := range h.PAXRecords {
		if name, ok := strings.CutPrefix(key, paxXattr); ok {
			a.addXattr(name, value)
		}
	}
	return a, nil
}

// addXattr leaves out the trusted namespace, through which a layer could steer overlayfs.
func (a *attributes) addXattr(name, value string) {
	if strings.HasPrefix(name, "trusted.") {
		return
	}
	if a.xattrs == nil {
		a.xattrs = map[string]string{}
	}
	a.xattrs[name] = value
}

// timespec gives the epoch for a time that 64 bits of nanoseconds since then cannot hold.
func timespec(t time.Time) unix.Timespec {
	if t.Unix() < 0 || t.After(time.Unix(0, math.MaxInt64)) {
		return unix.Timespec{}
	}
	return unix.NsecToTimespec(t.UnixNano())
}

// readAttributes reads those of the file at path, without following a last link.
func readAttributes(path string) (attributes, error) {
	var st unix.Stat_t
	if err := unix.Lstat(path, &st); err != nil {
		return attributes{}, &fs.PathError{Op: "lstat", Path: path, Err: err}
	}
	a := attributes{uid: st.Uid, gid: st.Gid, mode: st.Mode & 0o7777, atime: st.Atim, mtime: st.Mtim}
	xattrs, err := xattr.Read(path)
	for name, value := range xattrs {
		a.addXattr(name, value)
	}
	return a, err
}

// apply gives them to name in dirfd. The owner comes first, because chown clears setuid bits
// and file capabilities. Most files are born with the right owner and mode, and looking is
// cheaper than setting.
func (a attributes) apply(dirfd int, name string) error {
	var st unix.Stat_t
	if err := unix.Fstatat(dirfd, name, &st, unix.AT_SYMLINK_NOFOLLOW); err != nil {
		return err
	}
	kind := st.Mode & unix.S_IFMT
	chown := st.Uid != a.uid || st.Gid != a.gid
	if chown {
		if err := unix.Fchownat(dirfd, name, int(a.uid), int(a.gid), unix.AT_SYMLINK_NOFOLLOW); err != nil {
			return fmt.Errorf("set owner %d:%d: %w", a.uid, a.gid, err)
		}
	}
	if a.dropsInherited {
		if err := dropACLs(procPath(dirfd, name)); err != nil {
			return err
		}
	}
	for key, value := range a.xattrs {
		err := unix.Lsetxattr(procPath(dirfd, name), key, []byte(value), 0)
		// Layers made on macOS carry namespaces that Linux lacks, and only files and folders
		// can have user attributes.
		unfit := err == unix.EPERM && strings.HasPrefix(key, "user.") && kind != unix.S_IFREG && kind != unix.S_IFDIR
		if err == unix.EACCES && key == "system.posix_acl_default" && kind != unix.S_IFDIR {
			return errkind.Invalid.Errorf("only a folder can have a default access list")
		}
		if err != nil && err != unix.ENOTSUP && !unfit {
			return fmt.Errorf("set extended attribute %q: %w", key, err)
		}
	}
	// chmod follows links, and an access list changes the mode.
	if kind != unix.S_IFLNK && (chown || len(a.xattrs) > 0 || st.Mode&0o7777 != a.mode) {
		if err := unix.Fchmodat(dirfd, name, a.mode, 0); err != nil {
			return fmt.Errorf("set mode %o: %w", a.mode, err)
		}
	}
	return unix.UtimesNanoAt(dirfd, name, []unix.Timespec{a.atime, a.mtime}, unix.AT_SYMLINK_NOFOLLOW)
}

func hasDefaultACL(dirfd int) bool {
	_, err := unix.Fgetxattr(dirfd, defaultACL, nil)
	return err == nil
}

func dropACLs(path string) error {
	for _, name := range []string{accessACL, defaultACL} {
		if err := unix.Lremovexattr(path, name); err != nil && err != unix.ENODATA {
			return fmt.Errorf("remove the inherited %s: %w", name, err)
		}
	}
	return nil
}
