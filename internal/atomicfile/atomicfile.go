// Package atomicfile replaces a file so that a reader sees all of the old content or all of the new.
//
// Writers of one path must take turns: they share one temporary file, so that a killed
// writer leaves at most one behind, which the next write replaces.
package atomicfile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// TempSuffix ends the name of a file that is still being written.
const TempSuffix = ".tmp"

// Write replaces the file at path. It survives the death of this process, but not of the machine.
func Write(path string, data []byte, mode fs.FileMode) error {
	return replace(path, data, mode, false)
}

// WriteSync is like [Write], and returns once the new content is safe on disk.
func WriteSync(path string, data []byte, mode fs.FileMode) error {
	if err := replace(path, data, mode, true); err != nil {
		return err
	}
	return Sync(filepath.Dir(path))
}

// Sync flushes the file or folder at path to disk.
func Sync(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(file.Sync(), file.Close())
}

func replace(path string, data []byte, mode fs.FileMode, sync bool) (err error) {
	temp := path + TempSuffix
	// What has the name already is never opened: it could be a device, or another name of a file.
	const flags = unix.O_WRONLY | unix.O_CREAT | unix.O_EXCL | unix.O_CLOEXEC
	fd, err := unix.Open(temp, flags, uint32(mode.Perm()))
	if errors.Is(err, unix.EEXIST) {
		if err = unix.Unlink(temp); err == nil {
			fd, err = unix.Open(temp, flags, uint32(mode.Perm()))
		}
	}
	if err != nil {
		return &fs.PathError{Op: "create", Path: path, Err: err}
	}
	defer func() {
		if err != nil {
			_ = unix.Unlink(temp)
		}
	}()
	file := os.NewFile(uintptr(fd), path)
	_, err = file.Write(data)
	if err == nil && sync {
		err = file.Sync()
	}
	if err := errors.Join(err, file.Close()); err != nil {
		return err
	}
	if err := unix.Rename(temp, path); err != nil {
		return &fs.PathError{Op: "replace", Path: path, Err: err}
	}
	return nil
}
