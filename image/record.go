package image

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"
	"k8s.io/klog/v2"

	"github.com/cri-oci/cri-oci/image/internal/du"
	"github.com/cri-oci/cri-oci/internal/atomicfile"
	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/failpoint"
)

// formatVersion is that of every file in the store, and of its layout.
const formatVersion = 1

const (
	recordFile  = "image.json"
	removedFile = "removed.json"
)

// record is an image on disk.
type record struct {
	Version int `json:"version"`
	// Generation orders all writes of records. A tag moves by two of them, so after a crash two
	// records may claim it: the later one is right.
	Generation uint64        `json:"generation"`
	ID         digest.Digest `json:"id"`
	Names      []string      `json:"names"`
	Layers     []layerRecord `json:"layers"`
	Top        bool          `json:"top"`
	Spec       v1.Image      `json:"spec"`
}

type layerRecord struct {
	DiffID digest.Digest `json:"diffID"`
	Dir    string        `json:"dir"`
	du.Size
}

// readVersioned decodes one of the store's files. A newer one is of the kind Unsupported, and a
// damaged one Invalid.
func readVersioned(path string, into any) error {
	raw, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	var head struct{ Version int }
	if err := json.Unmarshal(raw, &head); err != nil || head.Version < 1 {
		return errkind.Invalid.Errorf("%s is damaged", path)
	}
	if head.Version > formatVersion {
		return errkind.Unsupported.Errorf("%s has format version %d, and this cri-oci knows only %d", path, head.Version, formatVersion)
	}
	if err := json.Unmarshal(raw, into); err != nil {
		return errkind.Invalid.Errorf("%s is damaged: %w", path, err)
	}
	return nil
}

// save writes e's record with the given names. It needs writing.
func (s *Store) save(e *entry, names []string) error {
	s.generation++
	r := record{Version: formatVersion, Generation: s.generation, ID: e.id, Names: names, Top: e.hasTop, Spec: e.spec}
	for _, l := range e.layers {
		r.Layers = append(r.Layers, layerRecord{l.diffID, l.dir, l.size})
	}
	raw, err := json.Marshal(r)
	if err != nil {
		return err
	}
	return atomicfile.WriteSync(s.path(imagesDir, e.dir, recordFile), raw, 0o600)
}

// publish lists the caller's entry under names, which leave the images that had them. If an
// image with its ID is listed already, that one gets the names.
func (s *Store) publish(e *entry, names []string) (*Image, error) {
	s.writing.Lock()
	defer s.writing.Unlock()

	s.mu.RLock()
	listed, isListed := s.images[e.id]
	s.mu.RUnlock()
	if isListed {
		e = listed
	}
	all := slices.Compact(slices.Sorted(slices.Values(slices.Concat(e.names, names))))
	if !isListed || len(all) > len(e.names) {
		if err := s.save(e, all); err != nil {
			return nil, fmt.Errorf("record the image: %w", err)
		}
	}

	s.mu.Lock()
	if !isListed {
		s.images[e.id] = e
		e.refs++
	}
	losers := s.assignNames(e, all)
	for _, changed := range append(losers, e) {
		s.refresh(changed)
	}
	view := e.view
	s.mu.Unlock()

	if err := failpoint.Pass("pull.recorded"); err != nil {
		return nil, err
	}
	for _, loser := range losers {
		if err := s.save(loser, loser.names); err != nil {
			klog.ErrorS(err, "Cannot take a moved name out of its old record", "image", loser.id)
		}
	}
	return view, nil
}

// assignNames returns the entries that lose one of the names. It needs mu.
func (s *Store) assignNames(e *entry, names []string) (losers []*entry) {
	for _, name := range names {
		if old := s.names[name]; old != nil && old != e {
			old.names = slices.DeleteFunc(old.names, func(n string) bool { return n == name })
			if !slices.Contains(losers, old) {
				losers = append(losers, old)
			}
		}
		s.names[name] = e
	}
	e.names = names
	return losers
}
