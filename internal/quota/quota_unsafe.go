// Package quota limits and measures a folder with the project quotas of XFS and ext4.
package quota

import (
	"fmt"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// From linux/fs.h, linux/quota.h and linux/dqblk_xfs.h.
const (
	getAttributes  = 0x801c581f // FS_IOC_FSGETXATTR
	setAttributes  = 0x401c5820 // FS_IOC_FSSETXATTR
	projectInherit = 0x200      // FS_XFLAG_PROJINHERIT

	projectQuota = 2        // PRJQUOTA
	getQuota     = 0x800007 // Q_GETQUOTA
	setQuota     = 0x800008 // Q_SETQUOTA
	getState     = 0x5805   // Q_XGETQSTAT
	blockLimits  = 1        // QIF_BLIMITS
	enforced     = 1 << 5   // FS_QUOTA_PDQ_ENFD
	blockSize    = 1024
)

// fsxattr is struct fsxattr.
type fsxattr struct {
	flags, _, _, project, _ uint32
	_                       [8]byte
}

// dqblk is struct if_dqblk.
type dqblk struct {
	hardBlocks, _, bytes, _, _, inodes, _, _ uint64
	valid                                    uint32
}

// state is struct fs_quota_stat.
type state struct {
	_     int8
	flags uint16
	_     [128]byte
}

// minLimit leaves room for the few blocks that overlayfs itself needs.
const minLimit = 1 << 20

// Check returns an error unless the file system of dir can enforce a limit of so many bytes.
func Check(dir string, limit int64) error {
	if limit < minLimit {
		return errkind.Invalid.Errorf("it is %d bytes, and the least is 1 MiB", limit)
	}
	var s state
	if err := with(dir, func(fd uintptr) error { return quotactl(fd, getState, 0, unsafe.Pointer(&s)) }); err != nil || s.flags&enforced == 0 {
		return errkind.Unsupported.Errorf("the file system of %s does not enforce project quotas; it needs XFS or ext4, mounted with prjquota", dir)
	}
	return nil
}

// Assign puts the empty folder dir, and all that will be made in it, in a project of limit bytes.
func Assign(dir string, project uint32, limit int64) error {
	return with(dir, func(fd uintptr) error {
		var attr fsxattr
		if err := ioctl(fd, getAttributes, &attr); err != nil {
			return err
		}
		attr.flags, attr.project = attr.flags|projectInherit, project
		if err := ioctl(fd, setAttributes, &attr); err != nil {
			return err
		}
		return setLimit(fd, project, limit)
	})
}

// Release lifts the limit of a project on the file system of dir, so that the kernel can forget it.
func Release(dir string, project uint32) error {
	return with(dir, func(fd uintptr) error { return setLimit(fd, project, 0) })
}

// Project returns the project of dir, or 0.
func Project(dir string) uint32 {
	var attr fsxattr
	_ = with(dir, func(fd uintptr) error { return ioctl(fd, getAttributes, &attr) })
	return attr.project
}

// Usage returns what a project on the file system of dir holds.
func Usage(dir string, project uint32) (bytes, inodes int64, err error) {
	var q dqblk
	err = with(dir, func(fd uintptr) error { return quotactl(fd, getQuota, project, unsafe.Pointer(&q)) })
	return int64(q.bytes), int64(q.inodes), err
}

func setLimit(fd uintptr, project uint32, limit int64) error {
	q := dqblk{hardBlocks: (uint64(limit) + blockSize - 1) / blockSize, valid: blockLimits}
	return quotactl(fd, setQuota, project, unsafe.Pointer(&q))
}

func with(dir string, use func(fd uintptr) error) error {
	f, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer f.Close()
	if err := use(f.Fd()); err != nil {
		return fmt.Errorf("project quota of %s: %w", dir, err)
	}
	return nil
}

func ioctl(fd, request uintptr, attr *fsxattr) error {
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, fd, request, uintptr(unsafe.Pointer(attr))); errno != 0 {
		return errno
	}
	return nil
}

func quotactl(fd, command uintptr, project uint32, data unsafe.Pointer) error {
	if _, _, errno := unix.Syscall6(unix.SYS_QUOTACTL_FD, fd, command<<8|projectQuota, uintptr(project), uintptr(data), 0, 0); errno != 0 {
		return errno
	}
	return nil
}
