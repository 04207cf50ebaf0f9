package image

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"k8s.io/klog/v2"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/quota"
)

// A loader rebuilds a store's memory from its folder. It only reads.
type loader struct {
	*Store
	users   map[string][]*root      // by the folder of the image
	byDir   map[string]*sharedLayer // the layers that something leads to
	garbage []string
	twins   []*entry // older records of listed images
	unsure  bool     // a record that cannot be read may lead to any layer
}

// load returns the sweep that deletes the garbage it found.
func (s *Store) load() (sweep func(), err error) {
	l := loader{Store: s, users: map[string][]*root{}, byDir: map[string]*sharedLayer{}}
	for _, step := range []func() error{l.loadRoots, l.loadImages, l.findUnusedLayers} {
		if err := step(); err != nil {
			return nil, err
		}
	}
	return func() {
		for _, twin := range l.twins {
			if s.markRemoved(twin) == nil {
				s.release(twin)
			}
		}
		// As in release, no record may come back after its layers have gone.
		if len(l.garbage) == 0 || s.syncImages() != nil {
			return
		}
		for _, path := range l.garbage {
			if s.ctx.Err() == nil {
				deleteGarbage(path)
			}
		}
	}, nil
}

// list returns the names in a folder that may be missing.
func list(dir string) ([]string, error) {
	entries, err := os.ReadDir(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	names := make([]string, len(entries))
	for i, entry := range entries {
		names[i] = entry.Name()
	}
	return names, err
}

func (l *loader) loadRoots() error {
	ids, err := list(l.path(rootsDir))
	for _, id := range ids {
		dir := l.path(rootsDir, id)
		r := newRoot()
		if project := quota.Project(dir); project > firstProject && project != quota.Project(l.dir) {
			r.project, l.lastProject = project, max(l.lastProject, project)
		}
		names, err := list(dir)
		if checkID(id) != nil {
			l.garbage = append(l.garbage, dir)
			continue
		}
		if err != nil {
			klog.ErrorS(err, "Cannot tell which images a container uses")
			l.unsure = true
		}
		for _, name := range names {
			if image, ok := strings.CutPrefix(name, usesPrefix); ok {
				l.users[image] = append(l.users[image], r)
			}
		}
		l.roots[id] = r
	}
	return err
}

func (l *loader) loadImages() error {
	dirs, err := list(l.path(imagesDir))
	type loaded struct {
		*entry
		record
	}
	var listed []loaded
	for _, dir := range dirs {
		r, removed, err := l.readRecord(dir)
		if err != nil {
			l.setAside(dir, err)
			continue
		}
		e := l.adopt(dir, r)
		if l.generation = max(l.generation, r.Generation); !removed {
			listed = append(listed, loaded{e, r})
		}
	}
	slices.SortFunc(listed, func(a, b loaded) int { return cmp.Compare(a.Generation, b.Generation) })
	for _, image := range listed {
		if twin := l.images[image.id]; twin != nil {
			// It was pulled again while this version could not read its record. The newer wins.
			for _, name := range twin.names {
				delete(l.names, name)
			}
			l.twins = append(l.twins, twin)
		}
		l.images[image.id] = image.entry
		image.refs++
		l.assignNames(image.entry, image.Names)
	}
	return err
}

func (l *loader) readRecord(dir string) (r record, removed bool, err error) {
	err = readVersioned(l.path(imagesDir, dir, recordFile), &r)
	if removed = errors.Is(err, fs.ErrNotExist) && l.users[dir] != nil; removed {
		err = readVersioned(l.path(imagesDir, dir, removedFile), &r)
	}
	if err != nil {
		return r, removed, err
	}
	if r.ID.Validate() != nil {
		return r, removed, errkind.Invalid.Errorf("the record in %s has no ID", dir)
	}
	for _, layer := range r.Layers {
		_, err := os.Stat(l.path(layersDir, layer.Dir, layerFiles))
		if errors.Is(err, fs.ErrNotExist) || !filepath.IsLocal(layer.Dir) || layer.Dir != filepath.Base(layer.Dir) {
			return r, removed, errkind.Invalid.Errorf("layer %s of image %s is gone", layer.DiffID, r.ID)
		}
	}
	return r, removed, nil
}

// setAside deals with an image that cannot be loaded. If it is damaged and unused it goes, and
// the kubelet will pull it again. Otherwise nothing of it is touched.
func (l *loader) setAside(dir string, cause error) {
	unrecorded := errors.Is(cause, fs.ErrNotExist)
	if !unrecorded {
		klog.ErrorS(cause, "Skipping an image")
	}
	if l.users[dir] == nil && (unrecorded || errors.Is(cause, errkind.Invalid)) {
		l.garbage = append(l.garbage, l.path(imagesDir, dir))
	} else {
		l.unsure = true
	}
}

func (l *loader) adopt(dir string, r record) *entry {
	e := &entry{dir: dir, id: r.ID, spec: r.Spec, hasTop: r.Top, refs: len(l.users[dir])}
	for _, user := range l.users[dir] {
		user.images = append(user.images, e)
	}
	for _, stored := range r.Layers {
		layer := l.byDir[stored.Dir]
		if layer == nil {
			layer = storedLayer(stored)
			l.byDir[stored.Dir], l.layers[stored.DiffID] = layer, layer
		}
		layer.refs++
		e.layers = append(e.layers, layer)
	}
	return e
}

func (l *loader) findUnusedLayers() error {
	if l.unsure {
		// One more reference each, which is never given back.
		for _, layer := range l.byDir {
			layer.refs++
		}
		return nil
	}
	dirs, err := list(l.path(layersDir))
	for _, dir := range dirs {
		if l.byDir[dir] == nil {
			l.garbage = append(l.garbage, l.path(layersDir, dir))
		}
	}
	return err
}
