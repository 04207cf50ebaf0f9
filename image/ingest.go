package image

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
	"k8s.io/klog/v2"

	"github.com/cri-oci/cri-oci/internal/failpoint"
	"github.com/cri-oci/cri-oci/internal/layer"
	"github.com/cri-oci/cri-oci/internal/manifest"
)

const (
	topDir  = "top"
	baseDir = "base"
)

// ingest stores the image that m describes under names, or leaves nothing of it.
func (s *Store) ingest(ctx context.Context, source manifest.Source, m *manifest.Manifest, names []string, t *transfer) (*Image, error) {
	if e, err := s.use(m.Config.Digest); err == nil {
		defer s.release(e)
		return s.publish(e, names)
	}
	config, err := m.ReadConfig(ctx, source)
	if err != nil {
		return nil, err
	}
	if arch := config.Architecture; arch != "" && arch != runtime.GOARCH {
		klog.InfoS("The image states another architecture, so its programs may not run", "image", m.Config.Digest, "architecture", arch)
	}
	if err := s.makeFolders(); err != nil {
		return nil, err
	}
	// syncfs reports the write errors since its descriptor was opened.
	disk, err := os.Open(s.dir)
	if err != nil {
		return nil, err
	}
	defer disk.Close()

	e := &entry{id: m.Config.Digest, spec: *config, layers: make([]*sharedLayer, len(m.Layers)), refs: 1}
	defer s.release(e)
	if err := s.acquireLayers(ctx, e, source, m, t); err != nil {
		return nil, err
	}
	if err := failpoint.Pass("pull.layers-stored"); err != nil {
		return nil, err
	}
	if err := s.makeOwnLayers(e); err != nil {
		return nil, err
	}
	if err := unix.Syncfs(int(disk.Fd())); err != nil {
		return nil, fmt.Errorf("flush the layers to disk: %w", err)
	}
	if err := failpoint.Pass("pull.flushed"); err != nil {
		return nil, err
	}
	return s.publish(e, names)
}

// acquireLayers fills e.layers, in parallel.
func (s *Store) acquireLayers(ctx context.Context, e *entry, source manifest.Source, m *manifest.Manifest, t *transfer) error {
	t.expect(m.Layers)
	// The largest layer takes longest, so it starts first.
	order := make([]int, len(m.Layers))
	for i := range order {
		order[i] = i
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(m.Layers[b].Size, m.Layers[a].Size) })

	group, ctx := errgroup.WithContext(ctx)
	// With no more than this in the node's queue, an image of many layers does not hold up the next.
	group.SetLimit(s.settings.Load().Concurrency)
	for _, i := range order {
		group.Go(func() (err error) {
			blob, diffID := m.Layers[i], e.spec.RootFS.DiffIDs[i]
			e.layers[i], err = s.acquireLayer(ctx, diffID, source, blob, func(l *sharedLayer) { t.watch(i, l) })
			if err != nil && ctx.Err() == nil {
				err = fmt.Errorf("layer %d (%.19s): %w", i+1, cmp.Or(blob.Digest, diffID), err)
			}
			return err
		})
	}
	return group.Wait()
}

// makeOwnLayers makes e's folder, with the two layers that go above and below the image's.
func (s *Store) makeOwnLayers(e *entry) error {
	dir, err := os.MkdirTemp(s.path(imagesDir), e.id.Encoded()[:16]+"-")
	if err != nil {
		return err
	}
	e.dir = filepath.Base(dir)
	stack := make([]layer.Unpacked, len(e.layers))
	for i, l := range e.layers {
		var notes notesRecord
		if err := readVersioned(s.path(layersDir, l.dir, notesFile), &notes); err != nil {
			return err
		}
		stack[i] = layer.Unpacked{Dir: s.path(layersDir, l.dir, layerFiles), Notes: notes.Notes}
	}
	if err := makeLayerRoot(filepath.Join(dir, topDir)); err != nil {
		return err
	}
	if e.hasTop, err = layer.Reconcile(filepath.Join(dir, topDir), stack); err != nil {
		return err
	}
	return makeBase(filepath.Join(dir, baseDir))
}

// makeBase makes the mount points that every container needs, so that starting one writes
// nothing. As the lowest layer, it shows only where the image has nothing.
func makeBase(dir string) error {
	for _, name := range []string{"", "dev", "etc", "proc", "sys"} {
		if err := makeLayerRoot(filepath.Join(dir, name)); err != nil {
			return err
		}
	}
	for _, name := range []string{"hostname", "hosts", "resolv.conf"} {
		path := filepath.Join(dir, "etc", name)
		if err := cmp.Or(os.WriteFile(path, nil, 0o644), os.Chmod(path, 0o644)); err != nil {
			return err
		}
	}
	return nil
}
