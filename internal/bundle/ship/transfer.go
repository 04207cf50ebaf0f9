package ship

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"sync/atomic"
	"time"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/cri-oci/cri-oci/internal/progress"
)

// track shows a bar for one blob while transfer runs, which counts its bytes in done.
func (c *Client) track(blob v1.Descriptor, transfer func(done *atomic.Int64) error) error {
	var done atomic.Int64
	if c.Progress == nil {
		return transfer(&done)
	}
	c.bars = append(c.bars, progress.Bar{Name: fmt.Sprintf("%.12s", blob.Digest.Encoded()), Size: blob.Size})
	bar, result := &c.bars[len(c.bars)-1], make(chan error)
	go func() { result <- transfer(&done) }()
	for {
		select {
		case err := <-result:
			if bar.Finished = err == nil; bar.Finished {
				bar.Done = bar.Size
			}
			c.Progress(c.bars)
			return err
		case <-time.After(100 * time.Millisecond):
			bar.Done = done.Load()
			c.Progress(c.bars)
		}
	}
}

// countingFile notes how far it has been read.
type countingFile struct {
	io.ReaderAt
	done *atomic.Int64
}

func (f countingFile) ReadAt(p []byte, offset int64) (int, error) {
	n, err := f.ReaderAt.ReadAt(p, offset)
	f.done.Store(offset + int64(n))
	return n, err
}

// upload spools what write produces, because an upload needs its digest first and may be retried.
func (c *Client) upload(ctx context.Context, repo repository, mediaType string, write func(io.Writer) error) (v1.Descriptor, error) {
	spool, err := os.CreateTemp("", "cri-oci-blob-")
	if err != nil {
		return v1.Descriptor{}, err
	}
	defer spool.Close()
	digester := digest.Canonical.Digester()
	if err := errors.Join(os.Remove(spool.Name()), write(io.MultiWriter(spool, digester.Hash()))); err != nil {
		return v1.Descriptor{}, err
	}
	blob := v1.Descriptor{MediaType: mediaType, Digest: digester.Digest()}
	if blob.Size, err = spool.Seek(0, io.SeekCurrent); err != nil {
		return blob, err
	}
	return blob, c.track(blob, func(done *atomic.Int64) error { return repo.PushBlob(ctx, blob, countingFile{spool, done}) })
}
