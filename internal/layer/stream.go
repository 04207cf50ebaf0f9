// Package layer turns the tar streams of an image into folders, and a folder into a tar stream.
//
// A stream is a stranger's input. Nothing in it reaches outside the folder it is unpacked in:
// "..", absolute names and symbolic links all resolve as they would for a process whose root is
// that folder. Nobody else may change the folder meanwhile. Memory does not grow with the size
// of the files.
//
// Where the OCI specification is silent or builders ignore it, the result is the tree that
// containerd's overlay snapshotter gives.
package layer

import (
	"context"
	"errors"
	"io"

	"github.com/opencontainers/go-digest"

	// go-digest knows only the algorithms that are linked in.
	_ "crypto/sha256"
	_ "crypto/sha512"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// Digests say what a layer must hash to. An empty one is not checked.
type Digests struct {
	Blob digest.Digest // of the bytes as they are stored
	Diff digest.Digest // of the tar stream
}

// Read decompresses blob and gives the tar stream to consume, then checks both digests.
// Reading, decompressing, hashing and consuming run in parallel, so whatever consume has made
// is unverified until Read returns nil. Read closes blob, which must interrupt a pending read.
func Read(ctx context.Context, blob io.ReadCloser, want Digests, consume func(tar io.Reader) error) error {
	stored := readAhead(ctx, blob, want.Blob)
	defer stored.stop()
	defer blob.Close()

	err := readStream(ctx, stored, want.Diff, consume)
	if err != nil && !errors.Is(err, errkind.Invalid) {
		return err
	}
	// A damaged blob first shows as a bad gzip or tar stream. Its digest names the true cause.
	if blobErr := stored.finish("blob"); blobErr != nil {
		return blobErr
	}
	return err
}

func readStream(ctx context.Context, stored *pipe, diff digest.Digest, consume func(io.Reader) error) error {
	plain, err := Decompress(stored)
	if err != nil {
		return err
	}
	defer plain.Close()
	stream := readAhead(ctx, plain, diff)
	defer stream.stop()

	err = consume(stream)
	if err == nil {
		err = stream.finish("uncompressed content")
	}
	if err != nil && !errors.Is(err, errkind.Invalid) {
		stored.cancel() // the decompressor may be waiting for the network
	}
	return err
}
