package wire

import (
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// Role says what a descriptor is for.
type Role string

// The roles.
const (
	PidFD    Role = "pidfd"
	Stdin    Role = "stdin"    // the end that writes
	Stdout   Role = "stdout"   // the end that reads
	Stderr   Role = "stderr"   // the end that reads
	Terminal Role = "terminal" // the master
	Program  Role = "program"
	Socket   Role = "socket"
	Output   Role = "output" // a pipe to an attached client
)

// The descriptors that a keeper is started with.
const (
	ListenerFD = 3 // its socket, already listening
	LockFD     = 4 // its folder, locked for as long as it lives
)

// Files are descriptors by role. They are bare numbers because an [os.File] would join the
// runtime's poller, and wake the daemon for each write of a container whose pipe it merely holds.
type Files map[Role]int

// Add puts in a copy of file's descriptor.
func (f Files) Add(role Role, file *os.File) error {
	raw, err := file.SyscallConn()
	if err != nil {
		return err
	}
	var copyErr error
	if err := raw.Control(func(fd uintptr) { copyErr = f.add(role, int(fd)) }); err != nil {
		return err
	}
	return copyErr
}

func (f Files) add(role Role, fd int) error {
	dup, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return fmt.Errorf("copy the descriptor of %s: %w", role, err)
	}
	f[role] = dup
	return nil
}

// Copy duplicates every descriptor.
func (f Files) Copy() (Files, error) {
	copies := make(Files, len(f))
	for role, fd := range f {
		if err := copies.add(role, fd); err != nil {
			copies.Close()
			return nil, err
		}
	}
	return copies, nil
}

// Take moves one descriptor out, as a file. It returns nil if there is none in that role.
func (f Files) Take(role Role) *os.File {
	fd, ok := f[role]
	if !ok {
		return nil
	}
	delete(f, role)
	return os.NewFile(uintptr(fd), string(role))
}

// Drop closes one descriptor, if it is there.
func (f Files) Drop(role Role) {
	if fd, ok := f[role]; ok {
		_ = unix.Close(fd)
		delete(f, role)
	}
}

// Close closes what is left.
func (f Files) Close() {
	for role := range f {
		f.Drop(role)
	}
}
