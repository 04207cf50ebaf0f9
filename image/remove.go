package image

import (
	"fmt"
	"os"

	"k8s.io/klog/v2"

	"github.com/cri-oci/cri-oci/internal/atomicfile"
	"github.com/cri-oci/cri-oci/internal/failpoint"
)

// Remove removes an image with all its names, and frees the layers that nothing else uses.
// Containers keep its files for as long as they exist. It works on a full disk.
// If there is no such image, the error is of the kind NotFound.
func (s *Store) Remove(ref string) error {
	e, err := s.unlist(ref)
	if err != nil {
		return err
	}
	err = failpoint.Pass("image.unlisted")
	s.release(e)
	return err
}

func (s *Store) unlist(ref string) (*entry, error) {
	s.writing.Lock()
	defer s.writing.Unlock()
	s.mu.RLock()
	e, err := s.find(ref)
	s.mu.RUnlock()
	if err != nil {
		return nil, err
	}
	if err := s.markRemoved(e); err != nil {
		return nil, fmt.Errorf("remove image %s: %w", ref, err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.images, e.id)
	for _, name := range e.names {
		delete(s.names, name)
	}
	e.names = nil
	return e, nil
}

// markRemoved is a rename, which takes no space.
func (s *Store) markRemoved(e *entry) error {
	return os.Rename(s.path(imagesDir, e.dir, recordFile), s.path(imagesDir, e.dir, removedFile))
}

// release gives back one reference to e. The last one deletes it.
func (s *Store) release(e *entry) {
	s.mu.Lock()
	e.refs--
	unused := e.refs == 0
	s.mu.Unlock()
	if !unused {
		return
	}
	if e.dir != "" {
		// The record must be gone for good before its layers go, or a power cut could bring it
		// back with half of them.
		err := os.RemoveAll(s.path(imagesDir, e.dir))
		if err == nil {
			err = s.syncImages()
		}
		if err != nil {
			klog.ErrorS(err, "Cannot delete an image's record, so its layers stay", "image", e.id)
			return
		}
	}
	for _, l := range e.layers {
		if l != nil {
			s.releaseLayer(l)
		}
	}
}

func (s *Store) syncImages() error { return atomicfile.Sync(s.path(imagesDir)) }
