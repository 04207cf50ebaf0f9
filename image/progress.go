package image

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"
	"k8s.io/klog/v2"
)

const (
	reportInterval = 100 * time.Millisecond
	logInterval    = 10 * time.Second
)

// Progress is the state of a pull, in bytes as they are downloaded.
type Progress struct {
	Ref        string
	Done, Size int64
	Layers     []LayerProgress // lowest first; none until the manifest is known
}

// LayerProgress is the state of one layer of a pull.
type LayerProgress struct {
	Digest     digest.Digest
	Done, Size int64
	Stored     bool // it is unpacked and verified
}

// Metrics describe a store since it was opened.
type Metrics struct {
	Images          int64
	Pulls           int64 // that have ended, failed ones too
	FailedPulls     int64
	DownloadedBytes int64
	PullTime        time.Duration // of the pulls that have ended
	Active          []Progress    // ordered by name, which several may share
}

type counters struct{ pulls, failed, downloaded, nanoseconds atomic.Int64 }

// Metrics returns the counters and the pulls in flight.
func (s *Store) Metrics() Metrics {
	s.mu.RLock()
	images, pulls := len(s.images), slices.Collect(maps.Keys(s.pulls))
	s.mu.RUnlock()
	c := &s.counters
	m := Metrics{
		Images: int64(images), Pulls: c.pulls.Load(), FailedPulls: c.failed.Load(),
		DownloadedBytes: c.downloaded.Load(), PullTime: time.Duration(c.nanoseconds.Load()),
	}
	for _, t := range pulls {
		m.Active = append(m.Active, t.progress())
	}
	slices.SortFunc(m.Active, func(a, b Progress) int { return cmp.Compare(a.Ref, b.Ref) })
	return m
}

// A transfer follows the layers of one pull or import.
type transfer struct {
	ref      string
	began    time.Time
	ended    chan struct{}
	reporter sync.WaitGroup

	mu     sync.Mutex
	blobs  []v1.Descriptor
	layers []*sharedLayer
}

func (s *Store) beginTransfer(ref string, report func(Progress)) *transfer {
	t := &transfer{ref: ref, began: time.Now(), ended: make(chan struct{})}
	s.mu.Lock()
	s.pulls[t] = true
	s.mu.Unlock()
	t.reporter.Go(func() { t.every(logInterval, t.log) })
	if report != nil {
		t.reporter.Go(func() {
			t.every(reportInterval, report)
			report(t.progress())
		})
	}
	return t
}

func (s *Store) endTransfer(t *transfer, err error) {
	close(t.ended)
	t.reporter.Wait()
	s.mu.Lock()
	delete(s.pulls, t)
	s.mu.Unlock()
	took := time.Since(t.began)
	s.counters.pulls.Add(1)
	s.counters.nanoseconds.Add(int64(took))
	if err != nil {
		s.counters.failed.Add(1)
	} else if p := t.progress(); p.Layers != nil {
		klog.InfoS("Pulled image", "image", t.ref, "bytes", p.Size, "took", took.Round(time.Millisecond))
	}
}

func (t *transfer) every(interval time.Duration, report func(Progress)) {
	for tick := time.Tick(interval); ; {
		select {
		case <-tick:
			report(t.progress())
		case <-t.ended:
			return
		}
	}
}

func (t *transfer) log(p Progress) {
	klog.InfoS("Still pulling image", "image", p.Ref, "doneBytes", p.Done, "totalBytes", p.Size, "for", time.Since(t.began).Round(time.Second))
}

func (t *transfer) expect(blobs []v1.Descriptor) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.blobs, t.layers = blobs, make([]*sharedLayer, len(blobs))
}

func (t *transfer) watch(position int, l *sharedLayer) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.layers[position] = l
}

func (t *transfer) progress() Progress {
	t.mu.Lock()
	defer t.mu.Unlock()
	p := Progress{Ref: t.ref}
	for i, blob := range t.blobs {
		state := LayerProgress{Digest: blob.Digest, Size: max(blob.Size, 0)}
		if l := t.layers[i]; l != nil && l.isStored() {
			state.Done, state.Stored = state.Size, true
		} else if l != nil {
			state.Done = min(l.read.Load(), state.Size) // another pull's blob may be compressed otherwise
		}
		p.Done, p.Size, p.Layers = p.Done+state.Done, p.Size+state.Size, append(p.Layers, state)
	}
	return p
}
