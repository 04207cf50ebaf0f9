// Package image pulls, imports and stores container images, and makes root file systems of them.
//
// A store is one folder:
//
//	layers/NAME/fs          a layer, unpacked; there is one for each diff ID
//	images/NAME/image.json  an image's record; removed.json once only containers need it
//	images/NAME/top, base   two small layers of the store's own, above and below the image's
//	roots/ID                a container's writable layer and volumes, and a link to each image it uses
//
// An image exists once its record does, and the record is written after its layers are safe on
// disk. A NAME is never used twice. So nothing is ever repaired: whatever no record or
// container leads to is garbage, which [Open] deletes in the background.
//
// Lookups are served from memory, and never wait for a pull or the disk.
package image

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/opencontainers/go-digest"
	"golang.org/x/sys/unix"
	"k8s.io/klog/v2"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

const (
	layersDir = "layers"
	imagesDir = "images"
	rootsDir  = "roots"

	// maxChores is how far deletion may fall behind before those who ask for it have to wait.
	maxChores = 64
)

// Store holds a node's images and its containers' writable layers. It is safe for concurrent
// use, but the calls for one container must take turns. Only one process may have it open.
type Store struct {
	dir      string
	settings atomic.Pointer[settings]
	counters counters

	ctx        context.Context // ends with Close
	stop       context.CancelFunc
	background sync.WaitGroup
	chores     chan func()

	// writing makes changes to records take turns. It is taken before mu.
	writing    sync.Mutex
	generation uint64 // of the newest record

	// mu guards the maps and the counts of references in them. It is never held across I/O.
	mu          sync.RWMutex
	images      map[digest.Digest]*entry
	names       map[string]*entry
	layers      map[digest.Digest]*sharedLayer // by diff ID, those in flight too
	roots       map[string]*root
	pulls       map[*transfer]bool
	preloaded   map[digest.Digest]bool // images from the import folder
	lastProject uint32
}

// Open loads the store in dir. It works on a full disk, and a damaged record hides no other.
func Open(dir string, opts Options) (*Store, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	s := &Store{
		dir: dir, chores: make(chan func(), maxChores), lastProject: firstProject,
		images: map[digest.Digest]*entry{}, names: map[string]*entry{}, layers: map[digest.Digest]*sharedLayer{},
		roots: map[string]*root{}, pulls: map[*transfer]bool{}, preloaded: map[digest.Digest]bool{},
	}
	if err := s.makeFolders(); err != nil && !isFull(err) {
		return nil, err
	}
	sweep, err := s.load()
	if err != nil {
		return nil, err
	}
	if err := s.Reconfigure(opts); err != nil {
		return nil, err
	}
	s.ctx, s.stop = context.WithCancel(context.Background())
	s.background.Go(sweep)
	s.background.Go(s.doChores)
	s.background.Go(s.measureRoots)
	s.background.Go(func() { s.importFolder(opts.ImportDir) })
	return s, nil
}

// Close ends the pulls in flight and the work in the background. Mounts stay as they are.
func (s *Store) Close() error {
	s.stop()
	s.background.Wait()
	return nil
}

// Dir returns the store's folder.
func (s *Store) Dir() string { return s.dir }

func (s *Store) path(parts ...string) string {
	return filepath.Join(append([]string{s.dir}, parts...)...)
}

func (s *Store) makeFolders() error {
	for _, name := range []string{layersDir, imagesDir, rootsDir} {
		if err := os.MkdirAll(s.path(name), 0o700); err != nil {
			return err
		}
	}
	return nil
}

// later does a chore in the background, or at once if too many are waiting.
func (s *Store) later(chore func()) {
	select {
	case s.chores <- chore:
	default:
		chore()
	}
}

func (s *Store) doChores() {
	for {
		select {
		case chore := <-s.chores:
			chore()
		case <-s.ctx.Done():
			return
		}
	}
}

// deleteGarbage removes a tree that nothing leads to. If it cannot, the next Open tries again.
func deleteGarbage(path string) {
	if err := os.RemoveAll(path); err != nil {
		klog.ErrorS(err, "Cannot delete garbage from the image store")
	}
}

func isFull(err error) bool { return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) }

// markFull gives the error of a full disk its kind.
func markFull(err error) error {
	if isFull(err) {
		return errkind.Exhausted.Mark(err)
	}
	return err
}

// makeLayerRoot makes the top folder of a layer, which all may enter whatever the umask.
func makeLayerRoot(path string) error {
	if err := os.Mkdir(path, 0o755); err != nil {
		return err
	}
	return os.Chmod(path, 0o755)
}
