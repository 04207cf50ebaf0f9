package image

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"slices"
	"strings"
	"time"

	"k8s.io/klog/v2"

	"github.com/cri-oci/cri-oci/image/internal/overlay"
	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/failpoint"
	"github.com/cri-oci/cri-oci/internal/quota"
)

const (
	upperDir   = "upper"
	workDir    = "work"
	usesPrefix = "uses-" // and the folder of an image: the link that keeps it across a restart
	maxID      = 128

	// firstProject is far from the project IDs of the kubelet, Docker and most administrators.
	firstProject = 0x63000000
)

// MountOptions modify a mount of an image.
type MountOptions struct {
	// UserNS is a user namespace. Inside it, files have the owners that the image gives them.
	// Nothing is copied. It needs Linux 5.19.
	UserNS *os.File
	// Label is the SELinux context of all files.
	Label string
}

// A root is all that one container holds in the store.
type root struct {
	project uint32 // of its quota, if it has one

	// Guarded by Store.mu.
	images []*entry
	usage  Usage
}

func newRoot() *root { return &root{usage: Usage{Time: time.Now()}} }

// CreateRoot makes the writable layer of container id over img, and returns the root file system
// as a detached mount. It writes nothing to disk synchronously. [Store.RemoveRoot] undoes it,
// also when it has failed.
func (s *Store) CreateRoot(id string, img *Image, opts MountOptions) (*os.File, error) {
	mount, err := s.createRoot(id, img, opts)
	if err != nil {
		return nil, markFull(fmt.Errorf("create the root file system: %w", err))
	}
	return mount, nil
}

func (s *Store) createRoot(id string, img *Image, opts MountOptions) (*os.File, error) {
	e, err := s.lease(id, img)
	if err != nil {
		return nil, err
	}
	spec := s.overlayOf(e, opts)
	spec.Lower = append(spec.Lower, path.Join(imagesDir, e.dir, baseDir))
	spec.Upper, spec.Work = path.Join(rootsDir, id, upperDir), path.Join(rootsDir, id, workDir)
	if err := makeLayerRoot(s.path(spec.Upper)); errors.Is(err, fs.ErrExist) {
		return nil, errkind.Exists.Errorf("container %s has one already", id)
	} else if err != nil {
		return nil, err
	}
	if err := os.Mkdir(s.path(spec.Work), 0o700); err != nil {
		return nil, err
	}
	if err := failpoint.Pass("root.writable"); err != nil {
		return nil, err
	}
	return overlay.Mount(spec)
}

// MountImage returns subPath of img, or all of it, as a detached read-only mount. Container id
// keeps the image's files until [Store.RemoveRoot], also when this has failed.
func (s *Store) MountImage(id string, img *Image, subPath string, opts MountOptions) (*os.File, error) {
	e, err := s.lease(id, img)
	if err != nil {
		return nil, markFull(fmt.Errorf("mount image %s: %w", img.ID, err))
	}
	return s.mountReadOnly(e, subPath, opts)
}

func (s *Store) mountReadOnly(e *entry, subPath string, opts MountOptions) (*os.File, error) {
	spec := s.overlayOf(e, opts)
	spec.SubPath = subPath
	// Without an upper layer, overlayfs wants two lower ones. These folders are empty.
	for _, filler := range []string{"proc", "sys"} {
		if len(spec.Lower) < 2 {
			spec.Lower = append(spec.Lower, path.Join(imagesDir, e.dir, baseDir, filler))
		}
	}
	return overlay.Mount(spec)
}

func (s *Store) overlayOf(e *entry, opts MountOptions) overlay.Spec {
	spec := overlay.Spec{Base: s.dir, UserNS: opts.UserNS, Label: opts.Label}
	if e.hasTop {
		spec.Lower = append(spec.Lower, path.Join(imagesDir, e.dir, topDir))
	}
	for _, l := range e.distinctLayers() {
		spec.Lower = append(spec.Lower, path.Join(layersDir, l.dir, layerFiles))
	}
	return spec
}

// lease makes container id a user of img.
func (s *Store) lease(id string, img *Image) (*entry, error) {
	if err := checkID(id); err != nil {
		return nil, err
	}
	e, err := s.use(img.ID)
	if err != nil {
		return nil, err
	}
	s.mu.Lock()
	r, exists := s.roots[id]
	limit := s.settings.Load().Quota
	if !exists {
		if r = newRoot(); limit > 0 {
			s.lastProject++
			r.project = s.lastProject
		}
		s.roots[id] = r
	}
	r.images = append(r.images, e)
	s.mu.Unlock()

	if !exists {
		if err := os.Mkdir(s.path(rootsDir, id), 0o700); err != nil {
			return nil, err
		}
		if limit > 0 {
			if err := quota.Assign(s.path(rootsDir, id), r.project, limit); err != nil {
				return nil, err
			}
		}
	}
	if err := failpoint.Pass("root.folder"); err != nil {
		return nil, err
	}
	err = os.Symlink(path.Join("../..", imagesDir, e.dir), s.path(rootsDir, id, usesPrefix+e.dir))
	if err != nil && !errors.Is(err, fs.ErrExist) {
		return nil, err
	}
	return e, nil
}

// checkID makes sure that id is safe in a path and a mount option.
func checkID(id string) error {
	plain := func(r rune) bool {
		return r >= 'a' && r <= 'z' || r >= 'A' && r <= 'Z' || r >= '0' && r <= '9' || r == '_' || r == '-' || r == '.'
	}
	if id == "" || id[0] == '.' || len(id) > maxID || strings.TrimFunc(id, plain) != "" {
		return errkind.Invalid.Errorf("container ID %.150q is not up to %d letters, digits and _ - .", id, maxID)
	}
	return nil
}

// RemoveRoot gives up all that container id holds: its writable layer, volumes and images. The
// files are deleted in the background. It does nothing if there is no such container.
func (s *Store) RemoveRoot(id string) error {
	s.mu.RLock()
	r := s.roots[id]
	s.mu.RUnlock()
	if r == nil {
		return nil
	}
	// No ID starts with a dot, so this is garbage to the next Open.
	dir, garbage := s.path(rootsDir, id), s.path(rootsDir, "."+rand.Text())
	if os.Rename(dir, garbage) != nil { // a new name may need space
		if err := os.RemoveAll(dir); err != nil {
			return fmt.Errorf("remove the root file system: %w", err)
		}
	}
	s.mu.Lock()
	delete(s.roots, id)
	images := r.images
	r.images = nil
	s.mu.Unlock()

	err := failpoint.Pass("root.removed")
	s.later(func() {
		deleteGarbage(garbage)
		for _, e := range images {
			s.release(e)
		}
		if r.project != 0 {
			if err := quota.Release(s.dir, r.project); err != nil {
				klog.ErrorS(err, "Cannot lift the quota of a removed container", "container", id)
			}
		}
	})
	return err
}

// Roots lists the containers that hold something, so that their owner can remove those it has lost.
func (s *Store) Roots() []string {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return slices.Sorted(maps.Keys(s.roots))
}
