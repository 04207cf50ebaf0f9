package launch

import (
	"fmt"
	"math"
	"net"
	"os"
	"strconv"

	"golang.org/x/sys/unix"
)

const firstExtra = 3

// Listeners returns how many sockets a service manager has passed to this very
// process, and the variables that tell a container's first process of them.
func Listeners() (count int, env []string, err error) {
	text := os.Getenv("LISTEN_FDS")
	if text == "" || os.Getenv("LISTEN_PID") != strconv.Itoa(os.Getpid()) {
		return 0, nil, nil
	}
	n, err := strconv.ParseUint(text, 10, 16)
	if err != nil {
		return 0, nil, fmt.Errorf("LISTEN_FDS is %q, which is not a count of descriptors", text)
	}
	env = []string{"LISTEN_FDS=" + text, "LISTEN_PID=1"}
	if names, ok := os.LookupEnv("LISTEN_FDNAMES"); ok {
		env = append(env, "LISTEN_FDNAMES="+names)
	}
	return int(n), env, nil
}

// inherited returns the first count descriptors after the standard streams,
// and keeps all inherited ones from hooks.
func inherited(count int) ([]*os.File, error) {
	files := make([]*os.File, count)
	for i := range files {
		fd := uintptr(firstExtra + i)
		// One that closes on exec did not come through execve: it is the Go runtime's.
		if flags, err := unix.FcntlInt(fd, unix.F_GETFD, 0); err != nil || flags&unix.FD_CLOEXEC != 0 {
			return nil, fmt.Errorf("descriptor %d is to be passed on, but is not open", fd)
		}
		files[i] = os.NewFile(fd, "descriptor "+strconv.Itoa(int(fd)))
	}
	return files, os.NewSyscallError("close_range", unix.CloseRange(firstExtra, math.MaxUint32, unix.CLOSE_RANGE_CLOEXEC))
}

// unlessNull returns nil for the host's /dev/null. The container then opens its
// own, and cannot change the host's through the descriptor.
func unlessNull(stream *os.File) *os.File {
	var stat unix.Stat_t
	err := control(stream, func(fd int) error { return unix.Fstat(fd, &stat) })
	if err == nil && stat.Mode&unix.S_IFMT == unix.S_IFCHR && stat.Rdev == unix.Mkdev(1, 3) {
		return nil
	}
	return stream
}

// control lends out a file's descriptor and leaves its blocking mode alone.
func control(file *os.File, use func(fd int) error) error {
	conn, err := file.SyscallConn()
	if err != nil {
		return err
	}
	if closed := conn.Control(func(fd uintptr) { err = use(int(fd)) }); closed != nil {
		return closed
	}
	return err
}

func dial(path string) (*net.UnixConn, error) {
	if path == "" {
		return nil, nil
	}
	return net.DialUnix("unix", nil, &net.UnixAddr{Name: path, Net: "unix"})
}

// send hands file over in blocking mode, with a name as the message, as runc does.
func send(conn *net.UnixConn, name string, file *os.File) error {
	defer file.Close()
	return control(file, func(fd int) error {
		if err := unix.SetNonblock(fd, false); err != nil {
			return err
		}
		_, _, err := conn.WriteMsgUnix([]byte(name), unix.UnixRights(fd), nil)
		return err
	})
}
