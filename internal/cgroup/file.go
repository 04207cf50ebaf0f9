package cgroup

import (
	"errors"
	"io/fs"
	"os"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sys/unix"
)

// Control files are reached by plain system calls. Package os would register
// each with the poller and stat it, which costs more than the read itself.

// directory is an open cgroup directory.
type directory struct {
	fd   int
	path string
}

// anywhere resolves the absolute paths given to readFile and writeFile.
var anywhere = directory{fd: unix.AT_FDCWD}

func readFile(name string) (string, error) { return anywhere.read(name) }
func writeFile(name, value string) error   { return anywhere.write(name, value) }

func openDirectory(path string) (directory, error) {
	fd, err := open(unix.AT_FDCWD, path, unix.O_PATH|unix.O_DIRECTORY)
	if err != nil {
		return directory{}, &fs.PathError{Op: "open", Path: path, Err: err}
	}
	return directory{fd: fd, path: path}, nil
}

func (d directory) close() { _ = unix.Close(d.fd) }

func (d directory) pathError(op, name string, err error) error {
	if d.path != "" {
		name = d.path + "/" + name
	}
	return &fs.PathError{Op: op, Path: name, Err: err}
}

var buffers = sync.Pool{New: func() any { return new([4096]byte) }}

// read returns a file's text without its last newline.
func (d directory) read(name string) (string, error) {
	fd, err := open(d.fd, name, unix.O_RDONLY)
	if err != nil {
		return "", d.pathError("open", name, err)
	}
	defer unix.Close(fd)
	buffer := buffers.Get().(*[4096]byte)
	defer buffers.Put(buffer)
	var text strings.Builder
	for {
		n, err := unix.Read(fd, buffer[:])
		if errors.Is(err, unix.EINTR) {
			continue
		}
		if err != nil {
			return "", d.pathError("read", name, err)
		}
		text.Write(buffer[:n])
		// The kernel fills the buffer to within one record of its end, so a read
		// that falls well short was the last.
		if n < len(buffer)/2 {
			return strings.TrimSuffix(text.String(), "\n"), nil
		}
	}
}

// write gives a control file each value, in a write of its own.
func (d directory) write(name string, values ...string) error {
	fd, err := open(d.fd, name, unix.O_WRONLY)
	if err != nil {
		return d.pathError("open", name, err)
	}
	defer unix.Close(fd)
	for _, value := range values {
		if value == "" {
			value = "\n" // a write of nothing never reaches the controller
		}
		_, err := unix.Write(fd, []byte(value))
		for errors.Is(err, unix.EINTR) {
			_, err = unix.Write(fd, []byte(value))
		}
		if err != nil {
			return d.pathError("write "+strconv.Quote(value)+" to", name, err)
		}
	}
	return nil
}

// top is /sys/fs/cgroup, open for the life of the process, or -1.
var top = sync.OnceValue(func() int {
	fd, _ := unix.Open(mountRoot, unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	return fd
})

// at returns the short way to a path. Each step through sysfs takes a lock, which
// adds up over the hundred lookups that a v1 group needs.
func at(path string) (dirfd int, name string) {
	if below, ok := strings.CutPrefix(path, mountRoot+"/"); ok && below != "" && top() >= 0 {
		return top(), strings.TrimLeft(below, "/")
	}
	return unix.AT_FDCWD, path
}

func stat(path string) (info unix.Stat_t, err error) {
	dirfd, name := at(path)
	err = unix.Fstatat(dirfd, name, &info, 0)
	return info, err
}

func rmdir(path string) error {
	dirfd, name := at(path)
	return unix.Unlinkat(dirfd, name, unix.AT_REMOVEDIR)
}

func open(dirfd int, name string, flags int) (int, error) {
	if dirfd == unix.AT_FDCWD {
		dirfd, name = at(name)
	}
	for {
		fd, err := unix.Openat(dirfd, name, flags|unix.O_CLOEXEC, 0)
		if !errors.Is(err, unix.EINTR) {
			return fd, err
		}
	}
}

func exists(path string) bool {
	_, err := stat(path)
	return err == nil
}

// gone reports whether err says that a file is absent. ENODEV is the answer
// when its group is removed while it is open.
func gone(err error) bool { return errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENODEV) }

// subgroups returns the directories directly below dir.
func subgroups(dir string) ([]string, error) {
	info, err := stat(dir)
	if err != nil {
		return nil, &fs.PathError{Op: "stat", Path: dir, Err: err}
	}
	if info.Nlink == 2 { // its own name and ".": no ".." points here
		return nil, nil
	}
	entries, err := os.ReadDir(dir)
	var below []string
	for _, e := range entries {
		if e.IsDir() {
			below = append(below, dir+"/"+e.Name())
		}
	}
	return below, err
}

// valueOf returns what follows key in a file of "key value" lines.
func valueOf(text, key string) (string, bool) {
	for line := range strings.Lines(text) {
		if name, value, _ := strings.Cut(line, " "); name == key {
			return strings.TrimSpace(value), true
		}
	}
	return "", false
}
