// Package record keeps one JSON file for each object, in a folder on disk.
//
// A record is replaced atomically, and flushed shortly after the write has returned, so that
// nobody waits for the disk. Power loss may therefore lose the last writes or tear a file.
// Loading writes nothing: it names the torn files, and the caller sets them aside when it can.
package record

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
	"k8s.io/klog/v2"

	"github.com/cri-oci/cri-oci/internal/atomicfile"
	"github.com/cri-oci/cri-oci/internal/errkind"
)

const (
	version = 1

	suffix     = ".json"
	tornSuffix = ".torn"

	// flushDelay lets the several writes of one pod's start share a flush.
	flushDelay = 200 * time.Millisecond
)

// envelope is a record's file.
type envelope[T any] struct {
	Version int `json:"version"`
	Record  *T  `json:"record"`
}

// Folder holds records of type T. Each has one [Cell].
type Folder[T any] struct {
	dir string

	flushing sync.Mutex // held for a whole flush, and taken before mu

	mu    sync.Mutex          // guards dirty
	dirty map[string]struct{} // IDs that wait for a flush; nil if none is due
}

// In returns the records in dir, which is made at the first write.
func In[T any](dir string) *Folder[T] { return &Folder[T]{dir: dir} }

func (f *Folder[T]) path(id string) string { return filepath.Join(f.dir, id+suffix) }

func (f *Folder[T]) save(id string, record *T) error {
	data, err := json.Marshal(envelope[T]{version, record})
	if err != nil {
		return err
	}
	err = atomicfile.Write(f.path(id), data, 0o600)
	if errors.Is(err, fs.ErrNotExist) {
		if err = os.MkdirAll(f.dir, 0o700); err == nil {
			err = atomicfile.Write(f.path(id), data, 0o600)
		}
	}
	if err != nil {
		return fmt.Errorf("save record: %w", err)
	}
	f.flushSoon(id)
	return nil
}

func (f *Folder[T]) remove(id string) error {
	switch err := unix.Unlink(f.path(id)); {
	case errors.Is(err, unix.ENOENT):
		return nil
	case err != nil:
		return &fs.PathError{Op: "remove", Path: f.path(id), Err: err}
	}
	f.flushSoon(id)
	return nil
}

func (f *Folder[T]) flushSoon(id string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.dirty == nil {
		f.dirty = map[string]struct{}{}
		time.AfterFunc(flushDelay, func() {
			if err := f.Flush(); err != nil {
				klog.ErrorS(err, "Records are not safe on disk", "folder", f.dir)
			}
		})
	}
	f.dirty[id] = struct{}{}
}

// Flush returns once all earlier writes and removals are safe on disk.
func (f *Folder[T]) Flush() error {
	f.flushing.Lock()
	defer f.flushing.Unlock()
	f.mu.Lock()
	dirty := f.dirty
	f.dirty = nil
	f.mu.Unlock()
	if dirty == nil {
		return nil
	}
	var errs []error
	flush := func(path string) {
		if err := atomicfile.Sync(path); !errors.Is(err, fs.ErrNotExist) {
			errs = append(errs, err)
		}
	}
	for id := range dirty {
		flush(f.path(id))
	}
	flush(f.dir)
	return errors.Join(errs...)
}

// Loaded is what a folder holds.
type Loaded[T any] struct {
	Records map[string]*T
	// Torn says, for each ID whose file is not a record, what is wrong with it.
	Torn map[string]error
	// unfinished are the temporary files of writers that were killed.
	unfinished []string
}

// Load reads all records. One that check refuses counts as torn. One that a newer version
// wrote is an error, since nothing that it owns may be touched.
func (f *Folder[T]) Load(check func(id string, record *T) error) (Loaded[T], error) {
	loaded := Loaded[T]{Records: map[string]*T{}, Torn: map[string]error{}}
	entries, err := os.ReadDir(f.dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return loaded, err
	}
	ids := make(chan string, len(entries))
	for _, entry := range entries {
		if strings.HasSuffix(entry.Name(), atomicfile.TempSuffix) {
			loaded.unfinished = append(loaded.unfinished, entry.Name())
		}
		if id, ok := strings.CutSuffix(entry.Name(), suffix); ok && entry.Type().IsRegular() {
			ids <- id
		}
	}
	close(ids)
	var (
		readers errgroup.Group
		mu      sync.Mutex
	)
	read := func(id string) error {
		data, err := os.ReadFile(f.path(id))
		if err != nil {
			// The record may be whole, and sweeping would kill what it describes.
			return err
		}
		record, err := decode[T](data)
		if errors.Is(err, errkind.Unsupported) {
			return fmt.Errorf("%s: %w", f.path(id), err)
		}
		if err == nil {
			err = check(id, record)
		}
		mu.Lock()
		defer mu.Unlock()
		if err != nil {
			loaded.Torn[id] = err
		} else {
			loaded.Records[id] = record
		}
		return nil
	}
	// A goroutine for each record would spend a third of its time on growing its stack.
	for range runtime.GOMAXPROCS(0) {
		readers.Go(func() error {
			for id := range ids {
				if err := read(id); err != nil {
					return err
				}
			}
			return nil
		})
	}
	return loaded, readers.Wait()
}

func decode[T any](data []byte) (*T, error) {
	// A newer record may not fit T, but decoding goes on after a mismatch, and finds the version.
	var file envelope[T]
	err := json.Unmarshal(data, &file)
	switch {
	case file.Version > version:
		return nil, errkind.Unsupported.Errorf("the record has format %d, from a newer cri-oci; this one reads format %d", file.Version, version)
	case err != nil:
		return nil, err
	case file.Version < 1 || file.Record == nil:
		return nil, errors.New("the file holds no record")
	}
	return file.Record, nil
}

// Tidy renames the torn files that Load found to <id>.torn, for an operator to look at, and
// removes unfinished ones. It must be done before the first write.
func (f *Folder[T]) Tidy(loaded Loaded[T]) error {
	var errs []error
	for id := range loaded.Torn {
		errs = append(errs, os.Rename(f.path(id), filepath.Join(f.dir, id+tornSuffix)))
	}
	for _, name := range loaded.unfinished {
		errs = append(errs, os.Remove(filepath.Join(f.dir, name)))
	}
	return errors.Join(errs...)
}
