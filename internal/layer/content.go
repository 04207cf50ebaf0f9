package layer

import (
	"archive/tar"
	"bytes"
	"io"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// The disk is told to start on a file after each writeBehind bytes and at its end, so that the
// flush that ends a pull finds little left to do. Less than minWriteBehind is left to that
// flush, which merges neighbours into fewer requests.
const (
	writeBehind    = 4 << 20
	minWriteBehind = 64 << 10
)

// maxSparse bounds the apparent size of a layer's sparse files. archive/tar spells their holes
// out, so a few bytes of input could otherwise keep a core busy for years.
const maxSparse = 64 << 30

// content copies the current entry's bytes to fd.
func (u *unpacker) content(fd int, h *tar.Header) error {
	sparse := isSparse(h)
	if sparse {
		if h.Size > maxSparse-u.sparse {
			return errkind.Invalid.Errorf("the layer's sparse files exceed the limit of %d GiB", maxSparse>>30)
		}
		u.sparse += h.Size
	}
	var offset, started int64
	for offset < h.Size {
		data := u.buf[:min(h.Size-offset, chunkSize)]
		if _, err := io.ReadFull(u.archive, data); err != nil {
			return u.damaged(err)
		}
		if !sparse || bytes.Count(data, []byte{0}) < len(data) {
			if err := writeAt(fd, data, offset); err != nil {
				return err
			}
		}
		offset += int64(len(data))
		if pending := offset - started; pending >= writeBehind || offset == h.Size && pending >= minWriteBehind {
			// Only a hint: the final flush reports what goes wrong.
			_ = unix.SyncFileRange(fd, started, pending, unix.SYNC_FILE_RANGE_WRITE)
			started = offset
		}
	}
	if sparse {
		return unix.Ftruncate(fd, h.Size)
	}
	return nil
}

func isSparse(h *tar.Header) bool {
	return h.Typeflag == tar.TypeGNUSparse || h.PAXRecords["GNU.sparse.major"] != "" || h.PAXRecords["GNU.sparse.size"] != ""
}

func writeAt(fd int, data []byte, offset int64) error {
	for len(data) > 0 {
		n, err := unix.Pwrite(fd, data, offset)
		if err == unix.EINTR {
			continue
		}
		if err != nil {
			return err
		}
		data, offset = data[n:], offset+int64(n)
	}
	return nil
}
