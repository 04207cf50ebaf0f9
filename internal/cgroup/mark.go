package cgroup

import (
	"io/fs"

	"golang.org/x/sys/unix"
)

// A directory's mode says who made it and why. mkdir sets it, so no crash can
// come between making a directory and recording that.
const (
	// groupMode marks a group that was asked for.
	groupMode = unix.S_ISVTX | 0o755
	// ancestorMode marks a directory that was only made to hold a group. It goes
	// with the last group in it. Root needs no write permission.
	ancestorMode = unix.S_ISVTX | 0o555

	markBits = unix.S_ISVTX | unix.S_IWUSR
)

func mkdir(dir string, mode uint32) error {
	dirfd, name := at(dir)
	if err := unix.Mkdirat(dirfd, name, mode); err != nil {
		return &fs.PathError{Op: "mkdir", Path: dir, Err: err}
	}
	return nil
}

// marked reports whether dir exists and was made with mode.
func marked(dir string, mode uint32) bool {
	info, err := stat(dir)
	return err == nil && isMarked(info, mode)
}

func isMarked(info unix.Stat_t, mode uint32) bool { return info.Mode&markBits == mode&markBits }

// masked reports whether the umask took bits from the mode of a new group.
func masked(dir string) bool {
	info, err := stat(dir)
	return err == nil && info.Mode&groupMode != groupMode
}
