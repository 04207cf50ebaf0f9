// Package hostdev describes the host's device nodes as a container's configuration names them.
package hostdev

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"
)

// Under describes the device at source, or those below it, as they appear at destination.
func Under(source, destination string) ([]specs.LinuxDevice, error) {
	var stat unix.Stat_t
	if err := unix.Lstat(source, &stat); err != nil {
		return nil, &fs.PathError{Op: "stat", Path: source, Err: err}
	}
	device := specs.LinuxDevice{
		Path: destination, Major: int64(unix.Major(stat.Rdev)), Minor: int64(unix.Minor(stat.Rdev)),
		FileMode: new(fs.FileMode(stat.Mode).Perm()), UID: new(stat.Uid), GID: new(stat.Gid),
	}
	switch stat.Mode & unix.S_IFMT {
	case unix.S_IFCHR:
		device.Type = "c"
	case unix.S_IFBLK:
		device.Type = "b"
	case unix.S_IFDIR:
		return devicesIn(source, destination)
	default:
		return nil, nil
	}
	return []specs.LinuxDevice{device}, nil
}

func devicesIn(folder, destination string) ([]specs.LinuxDevice, error) {
	entries, err := os.ReadDir(folder)
	if err != nil {
		return nil, err
	}
	var devices []specs.LinuxDevice
	for _, entry := range entries {
		path := filepath.Join(destination, entry.Name())
		if ownedByContainer(path) || strings.HasPrefix(entry.Name(), ".") {
			continue
		}
		found, err := Under(filepath.Join(folder, entry.Name()), path)
		// Devices come and go while we look, and a rootless node may not see them all.
		if err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fs.ErrPermission) {
			return nil, err
		}
		devices = append(devices, found...)
	}
	return devices, nil
}

// ownedByContainer reports whether each container has its own of what is at this path.
func ownedByContainer(path string) bool {
	switch path {
	case "/dev/console", "/dev/ptmx", "/dev/pts", "/dev/shm", "/dev/mqueue", "/dev/fd":
		return true
	}
	return false
}
