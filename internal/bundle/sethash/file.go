package sethash

import (
	"bytes"
	"fmt"
	"io/fs"
	"os"
	"runtime/debug"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/atomicfile"
	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/textfile"
)

// Save replaces the file at path with the listing, after any update that is under way.
func (l Listing) Save(path string) error {
	if old, err := lock(path); err == nil {
		defer old.Close()
	}
	return l.write(path)
}

func (l Listing) write(path string) error { return atomicfile.Write(path, l.Bytes(), 0o600) }

// UpdateFile is [Listing.Update] for the listing that is saved at path. It returns the new digest.
// Updates of one file take turns.
func UpdateFile(path, top string, changed []string) (digest []byte, err error) {
	file, err := lock(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	err = file.view(func(saved []byte) error {
		text, err := textfile.Decode(saved)
		if err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
		listing, err := Parse(text)
		if err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
		if err := listing.checkKnown(top, changed); err != nil {
			return err
		}
		if listing, err = listing.Update(top, changed); err != nil {
			return err
		}
		if digest = listing.Digest(); len(text) == len(saved) && file.patch(saved, listing) {
			return nil
		}
		return listing.write(path)
	})
	return digest, err
}

// A lockedFile is a saved listing that no other process of this program changes until it is closed.
type lockedFile struct {
	*os.File
	info fs.FileInfo
}

func lock(path string) (lockedFile, error) {
	for {
		file, err := os.OpenFile(path, os.O_RDONLY|unix.O_NONBLOCK, 0)
		if err != nil {
			return lockedFile{}, err
		}
		_ = unix.Flock(int(file.Fd()), unix.LOCK_EX) // a file system without locks still serves one user
		info, err := file.Stat()
		if err != nil {
			_ = file.Close()
			return lockedFile{}, err
		}
		// Whoever had the turn before may have put another file in this one's place.
		if now, err := os.Stat(path); err == nil && os.SameFile(info, now) {
			return lockedFile{file, info}, nil
		}
		_ = file.Close()
	}
}

// view maps the file, since copying it would take longer than all the rest of an update.
// Only use's own goroutine may touch the content.
func (f lockedFile) view(use func(content []byte) error) (err error) {
	switch {
	case !f.info.Mode().IsRegular():
		return errkind.Invalid.Errorf("%s is not a regular file", f.Name())
	case f.info.Size() > MaxListingSize:
		return errkind.Invalid.Errorf("%s is larger than the limit of %d bytes", f.Name(), MaxListingSize)
	case f.info.Size() == 0:
		return use(nil)
	}
	content, err := unix.Mmap(int(f.Fd()), 0, int(f.info.Size()), unix.PROT_READ, unix.MAP_SHARED|unix.MAP_POPULATE)
	if err != nil {
		return &fs.PathError{Op: "read", Path: f.Name(), Err: err}
	}
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		_ = unix.Munmap(content)
		switch cause := recover().(type) {
		case nil:
		case interface{ Addr() uintptr }:
			err = fmt.Errorf("%s was cut short while it was read, or its disk has failed", f.Name())
		default:
			panic(cause)
		}
	}()
	return use(content)
}

// patch turns the file from saved into l, if one write within a page can do that: such a write
// is whole or absent when a process is killed. New content in one file is the usual case.
func (f lockedFile) patch(saved []byte, l Listing) (done bool) {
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
	if page := os.Getpagesize(); len(rest) > 0 || at%page+len(fresh) > page {
		return false
	}
	writable, err := os.OpenFile(f.Name(), os.O_WRONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0)
	if err != nil {
		return false
	}
	defer writable.Close()
	// Another name of the file may be somebody's copy of the old listing.
	if info, err := writable.Stat(); err != nil || !os.SameFile(info, f.info) || info.Sys().(*syscall.Stat_t).Nlink != 1 {
		return false
	}
	_, err = writable.WriteAt(fresh, int64(at))
	return err == nil
}
