package main

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"syscall"

	"github.com/klauspost/compress/gzip"
	"golang.org/x/sync/errgroup"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/images"
)

// pull times a cold pull until the image is safe on disk, each time on a new daemon.
func pull(ctx context.Context, t *trial) error {
	large, err := largeImages()
	if err != nil {
		return err
	}
	six := row{"pull of " + large.summary + " in 6 layers", seconds, 3}
	for range t.samples(5) {
		took, disk, err := pullOnce(ctx, t, large.six)
		if err != nil {
			return err
		}
		t.record(six, took)
		t.record(row{"that image on disk", size, 1}, disk)
	}
	for range t.samples(3) {
		took, _, err := pullOnce(ctx, t, large.one)
		if err != nil {
			return err
		}
		t.record(row{"pull of the same as one layer", seconds, 0}, took)
	}
	if t.peer {
		return nil
	}
	return t.repeat(row{"floor of a pull: decompress and hash on all cores", seconds, 0}, t.samples(3), func() error {
		return decompressAndHash(large.six)
	})
}

func pullOnce(ctx context.Context, t *trial, image images.Image) (took, disk float64, err error) {
	d, err := t.start(ctx, daemon.Bridge)
	if err != nil {
		return 0, 0, err
	}
	before, err := diskUsage(d.DataDir)
	if err != nil {
		return 0, 0, err
	}
	request := &runtimeapi.PullImageRequest{Image: &runtimeapi.ImageSpec{Image: t.registry.Add("large", image)}}
	took, err = timed(func() error {
		_, err := d.Client.PullImage(ctx, request)
		return err
	})
	if err != nil {
		return 0, 0, err
	}
	after, err := diskUsage(d.DataDir)
	return took, after - before, err
}

func diskUsage(dir string) (total float64, err error) {
	err = filepath.WalkDir(dir, func(path string, _ fs.DirEntry, err error) error {
		var st syscall.Stat_t
		if err == nil && syscall.Lstat(path, &st) == nil {
			total += float64(st.Blocks * 512)
		}
		return err
	})
	return total, err
}

// decompressAndHash is the work that no pull can avoid, with no network and no file.
func decompressAndHash(image images.Image) error {
	var group errgroup.Group
	for _, layer := range image.Layers {
		group.Go(func() error {
			sha256.Sum256(layer.Bytes)
			plain, err := gzip.NewReader(bytes.NewReader(layer.Bytes))
			if err != nil {
				return err
			}
			diff := layer.DiffID.Verifier()
			if _, err := io.Copy(diff, plain); err != nil || diff.Verified() {
				return err
			}
			return fmt.Errorf("layer %s has other content", layer.DiffID)
		})
	}
	return group.Wait()
}
