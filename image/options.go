package image

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/imageref"
	"github.com/cri-oci/cri-oci/internal/quota"
)

const defaultConcurrency = 8

// Options are a store's settings. The zero value of each is its default.
type Options struct {
	// HostsDirs are folders of <host>/hosts.toml, as containerd's certs.d. Each pull reads them anew.
	HostsDirs []string
	// ImportDir holds archives, which Open imports in the background. Their images are pinned.
	ImportDir string
	// Pinned are the images that a kubelet must not collect: names, or the start of a full name and "*".
	Pinned []string
	// Quota limits each new writable layer to so many bytes. It needs project quotas.
	Quota int64
	// Concurrency is how many layers the node downloads and unpacks at once. The default is 8.
	Concurrency int
	// AllowForeignURLs lets a layer that its registry lacks come from the URLs in its manifest.
	AllowForeignURLs bool
	// StallTimeout is how long a registry may stay silent. The default is 30 seconds.
	StallTimeout time.Duration
}

// settings are checked Options. They never change; Reconfigure replaces them.
type settings struct {
	Options
	slots chan struct{} // one for each layer in flight
}

// Reconfigure applies opts to the pulls and containers that follow, or changes nothing.
// ImportDir counts only in [Open].
func (s *Store) Reconfigure(opts Options) error {
	next, err := opts.check(s.dir)
	if err != nil {
		return err
	}
	if old := s.settings.Load(); old != nil && old.Concurrency == next.Concurrency {
		next.slots = old.slots
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.settings.Store(next)
	for _, e := range s.images {
		s.refresh(e)
	}
	return nil
}

func (o Options) check(dir string) (*settings, error) {
	switch {
	case o.Concurrency < 0:
		return nil, errkind.Invalid.Errorf("the concurrency of pulls is %d, which is negative", o.Concurrency)
	case o.StallTimeout < 0:
		return nil, errkind.Invalid.Errorf("the stall timeout is %v, which is negative", o.StallTimeout)
	case o.Quota != 0:
		if err := quota.Check(dir, o.Quota); err != nil {
			return nil, fmt.Errorf("quota of writable layers: %w", err)
		}
	}
	o.Concurrency = cmp.Or(o.Concurrency, defaultConcurrency)
	o.HostsDirs, o.Pinned = slices.Clone(o.HostsDirs), slices.Clone(o.Pinned)
	for i, pattern := range o.Pinned {
		var err error
		if o.Pinned[i], err = imageref.CompletePattern(pattern); err != nil {
			return nil, fmt.Errorf("pinned images: %w", err)
		}
	}
	return &settings{o, make(chan struct{}, o.Concurrency)}, nil
}

func (s *settings) pins(name string) bool {
	return slices.ContainsFunc(s.Pinned, func(pattern string) bool {
		prefix, isPrefix := strings.CutSuffix(pattern, "*")
		return name == pattern || isPrefix && strings.HasPrefix(name, prefix)
	})
}
