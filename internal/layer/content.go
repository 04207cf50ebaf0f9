package layer

import (
	"archive/tar"
	"io"
	"slices"

	"golang.org/x/sys/unix"
)

// writeBehind is how much of a file is written before the disk is told to start on it, so that
// the flush that ends a pull finds little left to do.
const writeBehind = 4 << 20

// content copies the current entry's bytes to fd.
func (u *unpacker) content(fd int, h *tar.Header) error {
	sparse := isSparse(h)
	var offset, started int64
	for offset < h.Size {
		data := u.buf[:min(h.Size-offset, chunkSize)]
		if _, err := io.ReadFull(u.archive, data); err != nil {
			return u.damaged(err)
		}
		if !sparse || slices.ContainsFunc(data, func(b byte) bool { return b != 0 }) {
			if err := writeAt(fd, data, offset); err != nil {
				return err
			}
		}
		if offset += int64(len(data)); offset-started >= writeBehind {
			// Only a hint: the final flush reports what goes wrong.
			_ = unix.SyncFileRange(fd, started, offset-started, unix.SYNC_FILE_RANGE_WRITE)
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
