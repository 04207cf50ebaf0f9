package server

import (
	"errors"
	"net"
	"os"
	"runtime"
	"runtime/debug"
	"sort"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/sandbox/internal/keeper/internal/wire"
)

// Environment is the keeper's whole environment. One huge page would double its heap.
func Environment() []string { return []string{"GODEBUG=disablethp=1"} }

// inheritSocket returns the listener that the daemon made. The original stays open, as does the
// lock, for the keeper that may follow this one.
func inheritSocket() (*net.UnixListener, error) {
	if on, _ := unix.GetsockoptInt(wire.ListenerFD, unix.SOL_SOCKET, unix.SO_ACCEPTCONN); on != 1 {
		return nil, errors.New(`the keeper is started by "cri-oci serve", not by hand`)
	}
	unix.CloseOnExec(wire.ListenerFD)
	unix.CloseOnExec(wire.LockFD)
	copies, err := wire.Files{wire.Socket: wire.ListenerFD}.Copy()
	if err != nil {
		return nil, err
	}
	file := copies.Take(wire.Socket)
	defer file.Close()
	listener, err := net.FileListener(file)
	if err != nil {
		return nil, err
	}
	if listener, ok := listener.(*net.UnixListener); ok {
		return listener, nil
	}
	return nil, errors.New("the keeper's socket is not a unix socket")
}

// closeStrays closes what the daemon had inherited by accident, and passed on. The keeper would
// hold it open for months. All that is open on purpose is marked close-on-exec by now.
func closeStrays() {
	entries, _ := os.ReadDir("/proc/self/fd")
	for _, entry := range entries {
		fd, _ := strconv.Atoi(entry.Name())
		if flags, err := unix.FcntlInt(uintptr(fd), unix.F_GETFD, 0); fd > 2 && err == nil && flags&unix.FD_CLOEXEC == 0 {
			_ = unix.Close(fd)
		}
	}
}

// settleIn fits this process for a long life among containers.
func settleIn() error {
	runtime.GOMAXPROCS(min(runtime.GOMAXPROCS(0), 4))
	debug.SetGCPercent(25)
	_ = os.WriteFile("/proc/self/comm", []byte("cri-oci-keeper"), 0) // else ps calls it "exe"

	// Without CAP_SYS_RESOURCE there is a floor, which can only be found by trying.
	// The search ends on its last success.
	if setOOMScore("self", -1000) != nil {
		sort.Search(2001, func(i int) bool { return setOOMScore("self", i-1000) == nil })
	}
	// Each growth of the descriptor table waits for an RCU period: have it now, not in a pod's start.
	go func() {
		if fd, err := unix.FcntlInt(0, unix.F_DUPFD_CLOEXEC, 4096); err == nil {
			_ = unix.Close(fd)
		}
	}()
	// The orphans of a container that shares the host's PID namespace come here too.
	return os.NewSyscallError("become a subreaper", unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0))
}

func setOOMScore(pid string, score int) error {
	return os.WriteFile("/proc/"+pid+"/oom_score_adj", []byte(strconv.Itoa(score)), 0)
}
