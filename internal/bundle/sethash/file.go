package sethash

import (
	"bytes"
	"fmt"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/atomicfile"
	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/textfile"
)

// Save replaces the file at path with the listing.
func (l Listing) Save(path string) error { return atomicfile.Write(path, l.Bytes(), 0o600) }

// UpdateFile is [Listing.Update] for the listing that is saved at path. It returns the new digest.
func UpdateFile(path, top string, changed []string) (digest []byte, err error) {
	saved, unmap, err := mapFile(path)
	if err != nil {
		return nil, err
	}
	defer unmap()
	text, err := textfile.Decode(saved)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	old, err := Parse(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if _, err := os.Stat(top); err != nil { // or every changed file would seem to be removed
		return nil, err
	}
	listing, err := old.Update(top, changed)
	if err != nil {
		return nil, err
	}
	if len(text) != len(saved) || !listing.patch(path, saved) {
		err = listing.Save(path)
	}
	return listing.Digest(), err
}

// mapFile spares copying a listing, which would take longer than all the rest of an update.
func mapFile(path string) (content []byte, unmap func(), err error) {
	file, err := os.OpenFile(path, os.O_RDONLY|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, nil, err
	}
	defer file.Close()
	switch info, err := file.Stat(); {
	case err != nil:
		return nil, nil, err
	case !info.Mode().IsRegular():
		return nil, nil, errkind.Invalid.Errorf("%s is not a regular file", path)
	case info.Size() > MaxListingSize:
		return nil, nil, errkind.Invalid.Errorf("%s is larger than the limit of %d bytes", path, MaxListingSize)
	case info.Size() == 0:
		return nil, func() {}, nil
	default:
		content, err = unix.Mmap(int(file.Fd()), 0, int(info.Size()), unix.PROT_READ, unix.MAP_SHARED|unix.MAP_POPULATE)
		if err != nil {
			return nil, nil, &fs.PathError{Op: "read", Path: path, Err: err}
		}
		return content, func() { _ = unix.Munmap(content) }, nil
	}
}

// patch turns the file at path from saved into l, if one write within a page can do that:
// such a write is whole or absent when a process is killed. New content in one file is the usual case.
func (l Listing) patch(path string, saved []byte) (done bool) {
	var fresh line
	at, rest := 0, saved[len(header):]
	for _, line := range l {
		if !bytes.HasPrefix(rest, line) {
			if fresh != nil || len(line) > len(rest) {
				return false
			}
			fresh, at = line, len(saved)-len(rest)
		}
		rest = rest[len(line):]
	}
	if len(rest) > 0 {
		return false
	}
	if page := os.Getpagesize(); at%page+len(fresh) > page {
		return false
	}
	fd, err := unix.Open(path, unix.O_WRONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer unix.Close(fd)
	// Another name of the file may be somebody's copy of the old listing.
	var info unix.Stat_t
	if unix.Fstat(fd, &info) != nil || info.Nlink != 1 {
		return false
	}
	n, _ := unix.Pwrite(fd, fresh, int64(at))
	return n == len(fresh)
}
