// Package inroot opens and creates files inside a root file system that may be hostile.
//
// The kernel resolves every path as if the root were "/", so neither "..", a symbolic link nor
// a concurrent rename leads out of it. Results are descriptors: act on them, not on the path.
package inroot

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

const (
	maxLinks   = 40 // as in the kernel
	maxRetries = 1000
)

// Open returns an O_PATH descriptor of name, following symbolic links inside root.
func Open(root *os.File, name string) (*os.File, error) {
	return OpenHow(root, name, unix.O_PATH, 0)
}

// OpenHow is [Open] with the flags of open(2), and further RESOLVE_ flags of openat2(2).
func OpenHow(root *os.File, name string, flags, resolve uint64) (*os.File, error) {
	how := unix.OpenHow{Flags: flags | unix.O_CLOEXEC, Resolve: resolve | unix.RESOLVE_IN_ROOT | unix.RESOLVE_NO_MAGICLINKS}
	for try := 0; ; try++ {
		fd, err := unix.Openat2(int(root.Fd()), name, &how)
		if err == nil {
			return os.NewFile(uintptr(fd), name), nil
		}
		// Any rename or mount on the machine makes the kernel doubt a "..", and ask for a retry.
		if retry := errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EINTR); !retry || try == maxRetries {
			return nil, &fs.PathError{Op: "open", Path: name, Err: err}
		}
	}
}

// Make is [Open], after creating name if it is missing: as a folder if mode says so, and else
// as an empty file. It creates the folders above it too, and what a dangling link points at.
func Make(root *os.File, name string, mode fs.FileMode) (*os.File, error) {
	links := 0
	return create(root, name, mode, &links)
}

func create(root *os.File, name string, mode fs.FileMode, links *int) (*os.File, error) {
	file, err := Open(root, name)
	if !errors.Is(err, fs.ErrNotExist) {
		return file, err
	}
	// The path is not cleaned: what ".." means after a link is for the kernel to say.
	dir, base := path.Split(strings.TrimRight(name, "/"))
	if base == "" {
		return nil, err
	}
	parent, err := create(root, "/"+strings.TrimLeft(dir, "/"), fs.ModeDir|0o755, links)
	if err != nil {
		return nil, err
	}
	defer parent.Close()
	if mode.IsDir() {
		err = unix.Mkdirat(int(parent.Fd()), base, uint32(mode.Perm()))
	} else {
		err = unix.Mknodat(int(parent.Fd()), base, unix.S_IFREG|uint32(mode.Perm()), 0)
	}
	if err != nil && !errors.Is(err, unix.EEXIST) {
		return nil, &fs.PathError{Op: "create", Path: name, Err: err}
	}
	if err != nil {
		if target, err := Readlink(parent, base); err == nil {
			if *links++; *links > maxLinks {
				return nil, &fs.PathError{Op: "create", Path: name, Err: unix.ELOOP}
			}
			if !path.IsAbs(target) {
				target = dir + target
			}
			return create(root, target, mode, links)
		}
	}
	return Open(root, name)
}

// Readlink returns the target of the link name in the folder dir.
func Readlink(dir *os.File, name string) (string, error) {
	target := make([]byte, unix.PathMax)
	n, err := unix.Readlinkat(int(dir.Fd()), name, target)
	if err != nil {
		return "", &fs.PathError{Op: "readlink", Path: name, Err: err}
	}
	return string(target[:n]), nil
}

// Path returns a path that leads to the very file that is open, for as long as it is.
func Path(file *os.File) string { return FDPath(int(file.Fd())) }

// FDPath is [Path] for a bare descriptor.
func FDPath(fd int) string { return "/proc/self/fd/" + strconv.Itoa(fd) }

// Reopen opens the very file behind an O_PATH descriptor, once it has been checked.
// It needs the host's /proc.
func Reopen(file *os.File, flags int) (*os.File, error) {
	fd, err := unix.Open(Path(file), flags|unix.O_CLOEXEC|unix.O_NOCTTY, 0)
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: file.Name(), Err: err}
	}
	return os.NewFile(uintptr(fd), file.Name()), nil
}

// ReadFile returns the content of a regular file of at most limit bytes.
// It never opens a device or a FIFO, and reads nothing from a file of /proc.
func ReadFile(root *os.File, name string, limit int64) ([]byte, error) {
	handle, err := Open(root, name)
	if err != nil {
		return nil, err
	}
	defer handle.Close()
	info, err := handle.Stat()
	switch {
	case err != nil:
		return nil, err
	case !info.Mode().IsRegular():
		return nil, fmt.Errorf("%s is not a regular file", name)
	case info.Size() > limit:
		return nil, fmt.Errorf("%s is larger than the limit of %d bytes", name, limit)
	case info.Size() == 0:
		return nil, nil
	}
	file, err := Reopen(handle, unix.O_RDONLY)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(io.LimitReader(file, info.Size()))
}
