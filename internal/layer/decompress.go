package layer

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"errors"
	"fmt"
	"io"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// maxZstdWindow bounds a decoder's memory. It is four times the window of "zstd --ultra -22".
const maxZstdWindow = 512 << 20

// Decompress undoes gzip, zstd or bzip2, and passes anything else through.
// It goes by content, because builders often give a layer the wrong media type.
func Decompress(r io.Reader) (io.ReadCloser, error) {
	source := &recordingReader{r: r}
	buffered := bufio.NewReaderSize(source, 64<<10)
	head, err := buffered.Peek(10)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	d := &decoder{source: source, format: compression(head), release: func() {}}
	switch d.format {
	case "":
		return io.NopCloser(buffered), nil
	case "gzip":
		if d.r, err = gzip.NewReader(buffered); err != nil {
			return nil, d.explain(err)
		}
	case "zstd":
		z, err := zstd.NewReader(buffered, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxZstdWindow))
		if err != nil {
			return nil, d.explain(err)
		}
		d.r, d.release = z, z.Close
	case "bzip2":
		d.r = bzip2.NewReader(buffered)
	default:
		return nil, errkind.Unsupported.Errorf("%s compression is not supported; use gzip, zstd or none", d.format)
	}
	return d, nil
}

func compression(head []byte) string {
	at := func(offset int, magic string) bool {
		return len(head) > offset && bytes.HasPrefix(head[offset:], []byte(magic))
	}
	switch {
	case at(0, "\x1f\x8b\x08"):
		return "gzip"
	case at(0, "\x28\xb5\x2f\xfd"), at(1, "\x2a\x4d\x18") && head[0]&0xf0 == 0x50: // a frame, or a skippable one
		return "zstd"
	case at(0, "BZh") && at(4, "1AY&SY"):
		return "bzip2"
	case at(0, "\xfd7zXZ\x00"):
		return "xz"
	}
	return ""
}

// decoder tells a damaged stream from a source that could not be read.
type decoder struct {
	r       io.Reader
	source  *recordingReader
	format  string
	release func()
}

func (d *decoder) Read(p []byte) (int, error) {
	n, err := d.r.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = d.explain(err)
	}
	return n, err
}

func (d *decoder) Close() error {
	d.release()
	return nil
}

func (d *decoder) explain(err error) error {
	return d.source.blame(fmt.Errorf("the %s stream is damaged: %w", d.format, err))
}

// recordingReader remembers the error of the reader below it.
type recordingReader struct {
	r   io.Reader
	err error
}

func (r *recordingReader) Read(p []byte) (int, error) {
	n, err := r.r.Read(p)
	if err != nil && err != io.EOF {
		r.err = err
	}
	return n, err
}

// blame returns the source's own error if it had one, and otherwise marks err as bad input.
func (r *recordingReader) blame(err error) error {
	if r.err != nil {
		return r.err
	}
	return errkind.Invalid.Mark(err)
}
