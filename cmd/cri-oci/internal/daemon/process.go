package daemon

import (
	"context"
	"net"
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
	"k8s.io/klog/v2"
)

const (
	// descriptorSlots is room for a thousand pods' descriptors, and takes 64 KiB.
	descriptorSlots = 8192
	// busyAllocation, in bytes a second, tells a burst of work from a kubelet's polling.
	busyAllocation = 1 << 20
)

// prepareProcess frees the daemon from how it was started.
func prepareProcess() supervisor {
	go growDescriptorTable()
	unix.Umask(0o022)
	// A reader of the log that goes away must not take the daemon with it. Ignoring the signal
	// would do that too, but children would inherit it.
	signal.Notify(make(chan os.Signal, 1), unix.SIGPIPE)
	systemd := supervisor(os.Getenv("NOTIFY_SOCKET"))
	_ = os.Unsetenv("NOTIFY_SOCKET") // no plugin or hook may speak for the service
	return systemd
}

// growDescriptorTable does once what would otherwise happen in the middle of requests: in a
// process with threads, each doubling of the table waits for an RCU grace period.
func growDescriptorTable() {
	if fd, err := unix.FcntlInt(os.Stderr.Fd(), unix.F_DUPFD_CLOEXEC, descriptorSlots-1); err == nil {
		_ = unix.Close(fd)
	}
}

// returnMemory gives the kernel what a burst of work, such as a pull, has left unused. Go would
// hold on to it for minutes.
func returnMemory(ctx context.Context) {
	var heap runtime.MemStats // package runtime/metrics would slow the start of every command
	var before uint64
	wasBusy := true // with starting
	for tick := time.Tick(time.Second); ; {
		select {
		case <-ctx.Done():
			return
		case <-tick:
		}
		runtime.ReadMemStats(&heap)
		now := heap.TotalAlloc
		busy := now-before > busyAllocation
		if wasBusy && !busy {
			debug.FreeOSMemory()
		}
		before, wasBusy = now, busy
	}
}

func setVerbosity(level int) {
	_ = new(klog.Level).Set(strconv.Itoa(level)) // this sets klog's own level, and takes any number
}

// supervisor is the socket on which systemd listens to its service, or empty.
type supervisor string

func (s supervisor) notify(state string) {
	if s == "" {
		return
	}
	conn, err := net.Dial("unixgram", string(s))
	if err == nil {
		defer conn.Close()
		_, err = conn.Write([]byte(state))
	}
	if err != nil {
		klog.ErrorS(err, "systemd was not told the daemon's state", "state", state)
	}
}
