package stub

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/inroot"
)

// NewGate returns a socket for [Batch.AwaitRelease] that listens on the file name in dir.
func NewGate(dir, name string) (*os.File, error) {
	fd, err := socketAt(dir, name, func(fd int, address unix.Sockaddr) error {
		if err := unix.Bind(fd, address); err != nil {
			return err
		}
		return unix.Listen(fd, 1)
	})
	if err != nil {
		return nil, fmt.Errorf("listen on %s/%s: %w", dir, name, err)
	}
	return os.NewFile(uintptr(fd), name), nil
}

func dial(dir, name string) (*conn, error) {
	fd, err := socketAt(dir, name, unix.Connect)
	if errors.Is(err, unix.ECONNREFUSED) {
		return nil, ErrGone
	}
	if err != nil {
		return nil, fmt.Errorf("connect to %s/%s: %w", dir, name, err)
	}
	return newConn(fd)
}

// socketAt makes a socket and applies use to it. The address goes through a descriptor of the
// folder, because a socket's path may be only 107 bytes long.
func socketAt(dir, name string, use func(fd int, address unix.Sockaddr) error) (int, error) {
	folder, err := os.OpenFile(dir, unix.O_PATH|unix.O_DIRECTORY, 0)
	if err != nil {
		return -1, err
	}
	defer folder.Close()
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return -1, err
	}
	if err := use(fd, &unix.SockaddrUnix{Name: inroot.Path(folder) + "/" + name}); err != nil {
		return -1, errors.Join(err, unix.Close(fd))
	}
	return fd, nil
}
