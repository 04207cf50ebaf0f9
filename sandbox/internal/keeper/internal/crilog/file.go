package crilog

import (
	"bytes"
	"cmp"
	"errors"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"
)

const (
	maxRecord = MaxText + 64
	batch     = 96 << 10 // bounds the memory of a write, though empty lines grow fortyfold
)

var batches = sync.Pool{New: func() any { return new([batch + maxRecord]byte) }}

// File is a log. It is not safe for concurrent use, and any method may block as its disk does.
type File struct {
	Path string // if it is empty, output is dropped
	file *os.File
}

// Open makes sure that the file is open. Write does so too.
func (f *File) Open() error {
	if f.file != nil || f.Path == "" {
		return nil
	}
	return f.Reopen()
}

// Reopen switches to whatever file is at Path now, and makes one if there is none.
// If it fails, the old file stays in use.
func (f *File) Reopen() error {
	// O_NONBLOCK turns a FIFO with no reader into an error, and means nothing for a plain file.
	const flags = os.O_WRONLY | os.O_APPEND | os.O_CREATE | syscall.O_NONBLOCK | syscall.O_NOCTTY
	file, err := os.OpenFile(f.Path, flags, 0o640)
	if errors.Is(err, os.ErrNotExist) {
		if err = os.MkdirAll(filepath.Dir(f.Path), 0o755); err == nil {
			file, err = os.OpenFile(f.Path, flags, 0o640)
		}
	}
	if err != nil {
		return err
	}
	f.Close()
	f.file = file
	return nil
}

// Close closes the file, if it is open.
func (f *File) Close() {
	if f.file != nil {
		_ = f.file.Close() // the writes have reported what can be acted on
		f.file = nil
	}
}

// Write logs data, which s produced at now. What cannot be written is dropped, record by record.
func (f *File) Write(s *Stream, data []byte, now time.Time) error {
	if f.Path == "" {
		return nil
	}
	buf := batches.Get().(*[batch + maxRecord]byte)
	defer batches.Put(buf)
	prefix := s.prefix(make([]byte, 0, 64), now)
	var err error
	for len(data) > 0 {
		var records []byte
		if records, data = s.encode(buf[:0], prefix, data, batch); len(records) > 0 {
			err = cmp.Or(err, f.append(records))
		}
	}
	return err
}

// Finish logs the last line of a stream that has ended, if it lacks its newline. The record is
// partial, or a kubelet would add a newline, which Kubernetes' conformance tests forbid.
func (f *File) Finish(s *Stream, now time.Time) error {
	if len(s.Unfinished) == 0 {
		return nil
	}
	return f.append(s.record(nil, s.prefix(nil, now), 'P', nil))
}

func (f *File) append(records []byte) error {
	if err := f.Open(); err != nil {
		return err
	}
	n, err := f.file.Write(records)
	if err == nil {
		return nil
	}
	// Take back half a record, or the next one would be joined to it.
	if torn := n - 1 - bytes.LastIndexByte(records[:n], '\n'); torn > 0 {
		if info, err := f.file.Stat(); err == nil {
			_ = f.file.Truncate(info.Size() - int64(torn))
		}
	}
	return err
}

// Repair removes the half record that a writer leaves when it is killed in the middle of a write.
func (f *File) Repair() error {
	info, err := os.Stat(f.Path)
	if errors.Is(err, os.ErrNotExist) || err == nil && !info.Mode().IsRegular() {
		return nil
	}
	file, err := os.OpenFile(f.Path, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	if info, err = file.Stat(); err != nil {
		return err
	}
	tail := make([]byte, min(info.Size(), maxRecord))
	if _, err := file.ReadAt(tail, info.Size()-int64(len(tail))); err != nil {
		return err
	}
	// Anything as long as maxRecord is no record of ours.
	if torn := len(tail) - 1 - bytes.LastIndexByte(tail, '\n'); torn > 0 && torn < maxRecord {
		return file.Truncate(info.Size() - int64(torn))
	}
	return nil
}
