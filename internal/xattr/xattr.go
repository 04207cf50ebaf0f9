// Package xattr reads a file's extended attributes.
package xattr

import (
	"errors"
	"io/fs"
	"strings"

	"golang.org/x/sys/unix"
)

// Read returns those of the file at path, without following a last link. It may return nil.
func Read(path string) (map[string]string, error) {
	names, err := readSized(func(buf []byte) (int, error) { return unix.Llistxattr(path, buf) })
	if err != nil && !errors.Is(err, unix.ENOTSUP) {
		return nil, &fs.PathError{Op: "listxattr", Path: path, Err: err}
	}
	if names == "" {
		return nil, nil
	}
	all := map[string]string{}
	for name := range strings.FieldsFuncSeq(names, func(r rune) bool { return r == 0 }) {
		if all[name], err = readSized(func(buf []byte) (int, error) { return unix.Lgetxattr(path, name, buf) }); err != nil {
			return nil, &fs.PathError{Op: "getxattr " + name, Path: path, Err: err}
		}
	}
	return all, nil
}

// readSized calls read twice: for the size, and for the bytes.
func readSized(read func([]byte) (int, error)) (string, error) {
	size, err := read(nil)
	if err != nil || size == 0 {
		return "", err
	}
	buf := make([]byte, size)
	if size, err = read(buf); err != nil {
		return "", err
	}
	return string(buf[:size]), nil
}
