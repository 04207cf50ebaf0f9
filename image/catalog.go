package image

import (
	"cmp"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/imageref"
)

// Image is a stored image at one moment. It is shared, so nobody may change it.
type Image struct {
	ID      digest.Digest // of its configuration
	Tags    []string      // such as docker.io/library/nginx:latest
	Digests []string      // such as docker.io/library/nginx@sha256:...
	Size    int64         // bytes of its layers on disk, shared ones included
	Pinned  bool
	Spec    v1.Image // its configuration, without the history
}

// An entry is an image that is listed, or that a container still uses.
type entry struct {
	dir    string // its name in imagesDir
	id     digest.Digest
	spec   v1.Image
	layers []*sharedLayer // lowest first; the entry holds a reference for each
	hasTop bool           // see layer.Reconcile

	accounts atomic.Pointer[Accounts]

	// Guarded by Store.mu. Changing names also takes Store.writing.
	names []string
	view  *Image
	refs  int // one while it is listed, and one for each user
}

// List returns all images, in the order of their IDs.
func (s *Store) List() []*Image {
	s.mu.RLock()
	defer s.mu.RUnlock()
	list := make([]*Image, 0, len(s.images))
	for _, e := range s.images {
		list = append(list, e.view)
	}
	slices.SortFunc(list, func(a, b *Image) int { return cmp.Compare(a.ID, b.ID) })
	return list
}

// Resolve finds an image by a name, its ID, or the start of its ID.
// If there is none, the error is of the kind NotFound.
func (s *Store) Resolve(ref string) (*Image, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	e, err := s.find(ref)
	if err != nil {
		return nil, err
	}
	return e.view, nil
}

// find needs mu.
func (s *Store) find(ref string) (*entry, error) {
	if e := cmp.Or(s.images[digest.Digest(ref)], s.names[ref]); e != nil {
		return e, nil
	}
	name, err := imageref.Parse(ref)
	if e := s.names[name.String()]; e != nil {
		return e, nil
	}
	prefix := strings.TrimPrefix(ref, "sha256:")
	if isHex := prefix != "" && strings.Trim(prefix, "0123456789abcdef") == ""; isHex {
		return s.findByPrefix(prefix)
	}
	if err != nil {
		return nil, err
	}
	return nil, errkind.NotFound.Errorf("image %s is not on this node", ref)
}

func (s *Store) findByPrefix(prefix string) (found *entry, err error) {
	for id, e := range s.images {
		if !strings.HasPrefix(id.Encoded(), prefix) {
			continue
		}
		if found != nil {
			return nil, errkind.Invalid.Errorf("the IDs of several images start with %s", prefix)
		}
		found = e
	}
	if found == nil {
		return nil, errkind.NotFound.Errorf("image %.80s is not on this node", prefix)
	}
	return found, nil
}

// refresh makes e's view anew. It needs mu.
func (s *Store) refresh(e *entry) {
	view := &Image{ID: e.id, Spec: e.spec, Pinned: s.preloaded[e.id]}
	for _, name := range e.names {
		if strings.Contains(name, "@") {
			view.Digests = append(view.Digests, name)
		} else {
			view.Tags = append(view.Tags, name)
		}
		view.Pinned = view.Pinned || s.settings.Load().pins(name)
	}
	for _, l := range e.distinctLayers() {
		view.Size += l.size.Bytes
	}
	e.view = view
}

// distinctLayers returns the layers highest first. Overlayfs refuses the same folder twice, and
// a lower copy of a layer shows nothing that the higher one does not.
func (e *entry) distinctLayers() []*sharedLayer {
	distinct := make([]*sharedLayer, 0, len(e.layers))
	for _, l := range slices.Backward(e.layers) {
		if !slices.Contains(distinct, l) {
			distinct = append(distinct, l)
		}
	}
	return distinct
}

// use keeps an image's files until the matching [Store.release].
func (s *Store) use(id digest.Digest) (*entry, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	e := s.images[id]
	if e == nil {
		return nil, errkind.NotFound.Errorf("image %s is not on this node", id)
	}
	e.refs++
	return e, nil
}
