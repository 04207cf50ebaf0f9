package server

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// removalTimeout is how long the kernel may take to report that a cgroup has been removed.
const removalTimeout = time.Second

// oomAlarm remembers that a scope on cgroup v1 ran out of memory, after systemd has removed the
// scope and its count. The kernel rings it at each shortage in the scope or above it, and once
// more, a little after the removal.
type oomAlarm struct {
	countFile string
	rings     *os.File // an eventfd
}

// newOOMAlarm returns nil for a cgroup that needs none, or is gone already.
func newOOMAlarm(countFile string) *oomAlarm {
	if !strings.HasSuffix(countFile, ".scope/memory.oom_control") {
		return nil
	}
	control, err := os.Open(countFile)
	if err != nil {
		return nil
	}
	defer control.Close()
	fd, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return nil
	}
	a := &oomAlarm{countFile, os.NewFile(uintptr(fd), "OOM alarm")}
	if os.WriteFile(path.Dir(countFile)+"/cgroup.event_control", fmt.Appendf(nil, "%d %d", fd, control.Fd()), 0) != nil {
		a.close()
		return nil
	}
	return a
}

// explains reports whether a death with that code was an OOM kill.
func (a *oomAlarm) explains(code int) bool {
	if a == nil || code != killedCode {
		return false
	}
	if kills, readable := oomKills(a.countFile); readable {
		return kills > 0
	}
	rings := a.take(0)
	if rings == 1 { // either the removal, or a shortage whose removal has yet to ring
		rings += a.take(removalTimeout)
	}
	return rings > 1
}

// take returns the rings since it was last called, and waits for one if there has been none.
func (a *oomAlarm) take(timeout time.Duration) uint64 {
	var count [8]byte
	if raw, err := a.rings.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			for err = unix.EINTR; errors.Is(err, unix.EINTR); {
				_, err = unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, int(timeout.Milliseconds()))
			}
			_, _ = unix.Read(int(fd), count[:]) // with no ring, the count stays 0
		})
	}
	return binary.NativeEndian.Uint64(count[:])
}

// close can be repeated, and does nothing for nil.
func (a *oomAlarm) close() {
	if a != nil {
		_ = a.rings.Close()
	}
}
