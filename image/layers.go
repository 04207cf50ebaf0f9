package image

import (
	"context"
	"encoding/json"
	"io"
	"os"
	"path/filepath"
	"sync/atomic"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/cri-oci/cri-oci/image/internal/du"
	"github.com/cri-oci/cri-oci/internal/failpoint"
	"github.com/cri-oci/cri-oci/internal/layer"
	"github.com/cri-oci/cri-oci/internal/manifest"
	"github.com/cri-oci/cri-oci/internal/progress"
)

const (
	layerFiles = "fs"
	notesFile  = "notes.json"
)

// A sharedLayer is a layer that is stored or on its way. It belongs to all who want it, not to
// the pull that began it, and goes with the last of them.
type sharedLayer struct {
	diffID digest.Digest
	refs   int // guarded by Store.mu
	cancel context.CancelFunc
	read   atomic.Int64 // bytes of its blob

	ready chan struct{} // closed once the fields below are final
	dir   string        // its name in layersDir
	size  du.Size
	err   error
}

// notesRecord is a layer's notesFile.
type notesRecord struct {
	Version int `json:"version"`
	layer.Notes
}

func storedLayer(r layerRecord) *sharedLayer {
	l := &sharedLayer{diffID: r.DiffID, dir: r.Dir, size: r.Size, cancel: func() {}, ready: make(chan struct{})}
	close(l.ready)
	return l
}

// acquireLayer returns a reference to the layer with diffID, which it unpacks from blob if nobody
// has. It tells watch which layer it waits for.
func (s *Store) acquireLayer(ctx context.Context, diffID digest.Digest, source manifest.Source, blob v1.Descriptor, watch func(*sharedLayer)) (*sharedLayer, error) {
	for ctx.Err() == nil {
		l, began := s.joinLayer(diffID, source, blob)
		watch(l)
		select {
		case <-l.ready:
			if l.err == nil {
				return l, nil
			}
			// Another pull's failure may be down to its registry or its credentials.
			if began {
				return nil, l.err
			}
		case <-ctx.Done():
			s.releaseLayer(l)
		}
	}
	return nil, context.Cause(ctx)
}

func (s *Store) joinLayer(diffID digest.Digest, source manifest.Source, blob v1.Descriptor) (l *sharedLayer, began bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if l := s.layers[diffID]; l != nil {
		l.refs++
		return l, false
	}
	ctx, cancel := context.WithCancel(s.ctx)
	l = &sharedLayer{diffID: diffID, refs: 1, cancel: cancel, ready: make(chan struct{})}
	s.layers[diffID] = l
	go func() {
		defer close(l.ready)
		defer cancel()
		if l.err = s.fetchLayer(ctx, l, source, blob); l.err != nil {
			s.mu.Lock()
			s.forgetLayer(l)
			s.mu.Unlock()
		}
	}()
	return l, true
}

// forgetLayer needs mu.
func (s *Store) forgetLayer(l *sharedLayer) {
	if s.layers[l.diffID] == l {
		delete(s.layers, l.diffID)
	}
}

// releaseLayer gives back one reference to l. The last one stops its download, and deletes it.
func (s *Store) releaseLayer(l *sharedLayer) {
	s.mu.Lock()
	l.refs--
	unused := l.refs == 0
	if unused {
		s.forgetLayer(l)
	}
	s.mu.Unlock()
	if !unused {
		return
	}
	l.cancel()
	if <-l.ready; l.err == nil {
		deleteGarbage(s.path(layersDir, l.dir))
	}
}

// fetchLayer leaves a verified layer, or nothing.
func (s *Store) fetchLayer(ctx context.Context, l *sharedLayer, source manifest.Source, blob v1.Descriptor) error {
	slots := s.settings.Load().slots
	select {
	case slots <- struct{}{}:
		defer func() { <-slots }()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	dir, err := os.MkdirTemp(s.path(layersDir), l.diffID.Encoded()[:16]+"-")
	if err != nil {
		return err
	}
	l.dir = filepath.Base(dir)
	if err = s.unpackLayer(ctx, l, source, blob); err == nil {
		l.size, err = du.Measure(ctx, dir)
	}
	if err != nil {
		deleteGarbage(dir)
	}
	return err
}

func (s *Store) unpackLayer(ctx context.Context, l *sharedLayer, source manifest.Source, blob v1.Descriptor) error {
	files := s.path(layersDir, l.dir, layerFiles)
	if err := makeLayerRoot(files); err != nil {
		return err
	}
	if err := failpoint.Pass("pull.layer-begun"); err != nil {
		return err
	}
	content, err := source.OpenBlob(ctx, blob)
	if err != nil {
		return err
	}
	notes := notesRecord{Version: formatVersion}
	err = layer.Read(ctx, progress.Count(content, &l.read), layer.Digests{Blob: blob.Digest, Diff: l.diffID}, func(tar io.Reader) (err error) {
		notes.Notes, err = layer.Unpack(files, tar)
		return err
	})
	if err != nil {
		return err
	}
	if err := failpoint.Pass("pull.layer-unpacked"); err != nil {
		return err
	}
	raw, err := json.Marshal(notes)
	if err != nil {
		return err
	}
	return os.WriteFile(s.path(layersDir, l.dir, notesFile), raw, 0o600)
}

func (l *sharedLayer) isStored() bool {
	select {
	case <-l.ready:
		return l.err == nil
	default:
		return false
	}
}
