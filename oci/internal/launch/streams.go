package launch

import (
	"fmt"
	"io/fs"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/inroot"
	"github.com/cri-oci/cri-oci/oci/internal/namespace"
	"github.com/cri-oci/cri-oci/oci/internal/rootfs"
)

// resolveStreams settles the three standard streams.
func (l *Launch) resolveStreams(root *os.File, ids namespace.IDs) (err error) {
	l.Files = slices.Clone(l.Files)
	if l.Process.Terminal && l.Terminal == nil {
		if l.Terminal, err = rootfs.OpenTerminal(root, l.Process.ConsoleSize); err != nil {
			return err
		}
	}
	owner, _, err := ids.OnHost(l.Process.User.UID, l.Process.User.GID)
	if err != nil {
		return err
	}
	for fd, file := range l.Files[:3] {
		switch {
		case l.Terminal != nil && (fd > 0 || !l.OutputOnly):
			l.Files[fd] = l.Terminal.Slave
			err = l.Terminal.Slave.Chown(owner, -1)
		case file == nil || l.Terminal != nil || rootfs.IsNull(file):
			// Through the host's /dev/null, a container could change its mode.
			l.Files[fd], err = l.null(root, fd)
		case owner != 0:
			err = handOver(file, owner)
		}
		if err != nil {
			return fmt.Errorf("standard streams: %w", err)
		}
	}
	return nil
}

func (l *Launch) null(root *os.File, fd int) (*os.File, error) {
	null, err := rootfs.Null(root)
	if err == nil {
		l.open = append(l.open, null)
		null, err = inroot.Reopen(null, unix.O_RDWR)
	}
	if err != nil && fd == 0 {
		// A container that has lost its /dev/null can still be probed: an ended pipe reads the same.
		var ends [2]int
		if err = unix.Pipe2(ends[:], unix.O_CLOEXEC); err == nil {
			null, err = os.NewFile(uintptr(ends[0]), "empty input"), unix.Close(ends[1])
		}
	}
	if err == nil {
		l.open = append(l.open, null)
	}
	return null, err
}

// handOver gives a pipe to the process's user, who can then reopen it as /dev/stdout.
// Any other file is somebody's own, and stays so.
func handOver(file *os.File, owner int) error {
	info, err := file.Stat()
	if err != nil || info.Mode().Type() != fs.ModeNamedPipe {
		return err
	}
	return file.Chown(owner, -1)
}
