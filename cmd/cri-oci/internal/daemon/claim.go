package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// lockPatience lets a daemon that has just been killed finish dying.
const lockPatience = time.Second

// claimFolder makes dir root's alone, and this process's until the result is closed. The lock is
// on the folder itself, so it needs no room on the disk, and ends with the process.
func claimFolder(dir string) (*os.File, error) {
	if err := os.MkdirAll(filepath.Dir(dir), 0o755); err != nil {
		return nil, err
	}
	if err := os.Mkdir(dir, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return nil, err
	}
	folder, err := os.OpenFile(dir, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil, err
	}
	if err = lock(folder); err == nil {
		err = makePrivate(folder)
	}
	if err != nil {
		return nil, errors.Join(err, folder.Close())
	}
	return folder, nil
}

func lock(folder *os.File) error {
	for deadline := time.Now().Add(lockPatience); ; time.Sleep(2 * time.Millisecond) {
		switch err := unix.Flock(int(folder.Fd()), unix.LOCK_EX|unix.LOCK_NB); {
		case !errors.Is(err, unix.EWOULDBLOCK):
			return os.NewSyscallError("lock "+folder.Name(), err)
		case time.Now().After(deadline):
			return fmt.Errorf("another cri-oci daemon is using %s: stop it, or give this one its own --data-dir, --state-dir and --listen", folder.Name())
		}
	}
}

// makePrivate closes a folder to other users, as its images hold set-user-ID programs. It does
// so only to one that is plainly meant for it: a slip such as --state-dir /run must not lock
// everyone out of that.
func makePrivate(folder *os.File) error {
	var stat unix.Stat_t
	if err := unix.Fstat(int(folder.Fd()), &stat); err != nil {
		return os.NewSyscallError("stat "+folder.Name(), err)
	}
	if int(stat.Uid) != os.Geteuid() {
		return fmt.Errorf("%s belongs to user %d, who could become root through it: give it to root, or name a new folder", folder.Name(), stat.Uid)
	}
	if stat.Mode&0o077 == 0 {
		return nil
	}
	names, err := folder.Readdirnames(0)
	if err != nil {
		return err
	}
	names = slices.DeleteFunc(names, func(name string) bool { return name == "lost+found" || name == "import" })
	if stat.Mode&unix.S_ISVTX != 0 || len(names) > 0 && filepath.Base(folder.Name()) != "cri-oci" {
		return fmt.Errorf("%s is open to other users and may be theirs too: run chmod 700 on it, or name a new folder", folder.Name())
	}
	return folder.Chmod(0o700)
}

// listen makes a socket that only root can connect to, in place of one that a dead daemon left.
func listen(ctx context.Context, path string) (net.Listener, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, err
	}
	if info, err := os.Lstat(path); err == nil {
		if info.Mode().Type() != fs.ModeSocket {
			return nil, fmt.Errorf("%s exists and is not a socket", path)
		}
		if isServed(path) {
			return nil, fmt.Errorf("another program is listening on %s: stop it, or name another socket with --listen", path)
		}
		if err := os.Remove(path); err != nil {
			return nil, err
		}
	}
	// The file gets the mode that the socket has at bind, so it is never open to others.
	private := net.ListenConfig{Control: func(_, _ string, socket syscall.RawConn) error {
		var chmodErr error
		err := socket.Control(func(fd uintptr) { chmodErr = unix.Fchmod(int(fd), 0o600) })
		return errors.Join(err, chmodErr)
	}}
	return private.Listen(ctx, "unix", path)
}

func isServed(socket string) bool {
	conn, err := net.Dial("unix", socket)
	if err != nil {
		return errors.Is(err, unix.EAGAIN) // its queue is full
	}
	_ = conn.Close()
	return true
}
