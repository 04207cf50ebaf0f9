package image

import (
	"time"

	"github.com/cri-oci/cri-oci/image/internal/du"
	"github.com/cri-oci/cri-oci/internal/quota"
)

const (
	// firstMeasure lets a daemon that restarts use every core until it answers.
	firstMeasure    = time.Second
	measureInterval = 10 * time.Second
	// restFactor keeps measuring to a small part of one core, however many files containers write.
	restFactor = 20
)

// Usage is space on disk at a moment.
type Usage struct {
	Bytes, Inodes int64
	Time          time.Time
}

// Usage returns the space of all layers, writable ones included. It answers from memory.
func (s *Store) Usage() Usage {
	s.mu.RLock()
	defer s.mu.RUnlock()
	var total du.Size
	for _, l := range s.layers {
		if l.isStored() {
			total = total.Add(l.size)
		}
	}
	for _, r := range s.roots {
		total = total.Add(du.Size{Bytes: r.usage.Bytes, Inodes: r.usage.Inodes})
	}
	return Usage{total.Bytes, total.Inodes, time.Now()}
}

// RootUsage returns the space of container id's writable layer and volumes. It walks nothing:
// the answer is the quota's, or else the last measurement, made about every ten seconds.
func (s *Store) RootUsage(id string) Usage {
	s.mu.RLock()
	r := s.roots[id]
	usage := Usage{Time: time.Now()}
	if r != nil {
		usage = r.usage
	}
	s.mu.RUnlock()
	if exact, ok := s.quotaUsage(r); ok {
		return exact
	}
	return usage
}

func (s *Store) quotaUsage(r *root) (Usage, bool) {
	if r == nil || r.project == 0 {
		return Usage{}, false
	}
	bytes, inodes, err := quota.Usage(s.dir, r.project)
	return Usage{bytes, inodes, time.Now()}, err == nil
}

func (s *Store) measureRoots() {
	for rest := firstMeasure; ; {
		select {
		case <-time.After(rest):
		case <-s.ctx.Done():
			return
		}
		began := time.Now()
		for _, id := range s.Roots() {
			s.measureRoot(id)
		}
		rest = max(measureInterval, restFactor*time.Since(began))
	}
}

func (s *Store) measureRoot(id string) {
	s.mu.RLock()
	r := s.roots[id]
	s.mu.RUnlock()
	usage, ok := s.quotaUsage(r)
	if !ok {
		size, err := du.Measure(s.ctx, s.path(rootsDir, id))
		if err != nil || r == nil {
			return // it has just been removed
		}
		usage = Usage{size.Bytes, size.Inodes, time.Now()}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	r.usage = usage
}
