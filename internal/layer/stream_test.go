package layer

import (
	"archive/tar"
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"github.com/opencontainers/go-digest"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

func gzipped(data []byte) []byte {
	var buf bytes.Buffer
	w := gzip.NewWriter(&buf)
	_, _ = w.Write(data)
	_ = w.Close()
	return buf.Bytes()
}

func zstded(data []byte) []byte { return zstd.EncodeTo(nil, data) }

func noise(size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return string(data)
}

func unpackBlob(t *testing.T, blob io.Reader, want Digests) error {
	return Read(t.Context(), io.NopCloser(blob), want, func(stream io.Reader) error {
		_, err := Unpack(t.TempDir(), stream)
		return err
	})
}

func TestEveryCompressionGivesTheSameStream(t *testing.T) {
	plain := append(archive(t, file("BZh91", noise(3*chunkSize))).Bytes(), make([]byte, 9000)...) // with padding
	skippable := []byte("\x50\x2a\x4d\x18\x02\x00\x00\x00hi")
	for name, blob := range map[string][]byte{
		"none":            plain,
		"gzip":            gzipped(plain),
		"gzip in members": slices.Concat(gzipped(plain[:700]), gzipped(nil), gzipped(plain[700:])),
		"zstd":            zstded(plain),
		"zstd in frames":  slices.Concat(skippable, zstded(plain[:700]), zstded(plain[700:]), skippable),
	} {
		if err := unpackBlob(t, bytes.NewReader(blob), Digests{digest.SHA512.FromBytes(blob), digest.FromBytes(plain)}); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
	must(t, unpackBlob(t, strings.NewReader(""), Digests{digest.FromString(""), digest.FromString("")}))
}

func TestDamageIsNamed(t *testing.T) {
	plain := archive(t, file("a", noise(2*chunkSize))).Bytes()
	blob := gzipped(plain)
	flipped := bytes.Clone(blob)
	flipped[12] ^= 0xff
	good := Digests{digest.FromBytes(blob), digest.FromBytes(plain)}
	for want, c := range map[string]struct {
		blob []byte
		want Digests
	}{
		"the blob has digest":                 {flipped, good},
		"the uncompressed content has digest": {blob, Digests{good.Blob, good.Blob}},
		"the gzip stream is damaged":          {blob[:len(blob)/2], Digests{}},
		"the zstd stream is damaged":          {zstded(plain)[:1000], Digests{}},
		"the tar stream is damaged":           {plain[:1000], Digests{}},
	} {
		if err := unpackBlob(t, bytes.NewReader(c.blob), c.want); !errors.Is(err, errkind.Invalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an invalid layer: %s", err, want)
		}
	}
	if err := unpackBlob(t, strings.NewReader("\xfd7zXZ\x00rest"), Digests{}); !errors.Is(err, errkind.Unsupported) {
		t.Errorf("xz gives %v", err)
	}
}

func TestASourceThatFailsIsNotTakenForABadLayer(t *testing.T) {
	plain, cut := archive(t, file("a", noise(9000))).Bytes(), errors.New("cut")
	for _, blob := range [][]byte{plain, gzipped(plain), zstded(plain)} {
		for _, n := range []int{0, 11, 5000} {
			err := unpackBlob(t, io.MultiReader(bytes.NewReader(blob[:n]), iotest.ErrReader(cut)), Digests{})
			if !errors.Is(err, cut) || errors.Is(err, errkind.Invalid) {
				t.Errorf("after %d bytes: %v", n, err)
			}
		}
	}
}

func TestReadEndsWhileItsSourceIsSilent(t *testing.T) {
	full := errors.New("disk full")
	for _, want := range []error{full, context.Canceled} {
		ctx, cancel := context.WithCancel(t.Context())
		r, w := io.Pipe()
		go func() { _, _ = io.WriteString(w, noise(chunkSize)) }()
		err := Read(ctx, r, Digests{}, func(stream io.Reader) error {
			if want == full { //nolint:errorlint // it is the table's own value
				return full
			}
			cancel()
			_, err := io.Copy(io.Discard, stream)
			return err
		})
		if cancel(); !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
}

type zeros struct{}

func (zeros) Read(p []byte) (int, error) {
	clear(p)
	return len(p), nil
}

func TestMemoryDoesNotGrowWithALayer(t *testing.T) {
	const size = 96 << 20
	var blob bytes.Buffer
	z, _ := gzip.NewWriterLevel(&blob, gzip.BestSpeed)
	w := tar.NewWriter(z)
	must(t, w.WriteHeader(&tar.Header{Name: "big", Size: size}))
	_, err := io.CopyN(w, zeros{}, size)
	must(t, errors.Join(err, w.Close(), z.Close()))

	heap := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	before := heap()
	must(t, Read(t.Context(), io.NopCloser(&blob), Digests{}, func(stream io.Reader) error {
		nearTheEnd := readFunc(func([]byte) (int, error) {
			if grown := heap() - before; grown > size/8 {
				t.Errorf("the heap has grown by %d bytes", grown)
			}
			return 0, io.EOF
		})
		_, err := Unpack(t.TempDir(), io.MultiReader(io.LimitReader(stream, size), nearTheEnd, stream))
		return err
	}))
}

type readFunc func([]byte) (int, error)

func (f readFunc) Read(p []byte) (int, error) { return f(p) }
