package cgroup

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// OOMFile returns the file whose "oom_kill N" line counts the processes that the
// OOM killer has ended in the group, or "" if the host has no memory controller.
//
// systemd removes a scope as soon as it is empty, and this file with it.
func (g *Group) OOMFile() string {
	memory := g.host.hierarchyOf("memory")
	switch {
	case memory == nil:
		return ""
	case g.parent != nil:
		return g.parent.OOMFile()
	case memory.v2:
		return g.dir(memory) + "/memory.events"
	}
	return g.dir(memory) + "/memory.oom_control"
}

// OOMKills returns how many processes the OOM killer has ended in the group.
func (g *Group) OOMKills() (uint64, error) {
	if g.OOMFile() == "" {
		return 0, nil
	}
	text, err := readFile(g.OOMFile())
	count, _ := valueOf(text, "oom_kill")
	return number(count), g.fail("count the OOM kills of", err)
}

// WatchOOM returns a channel that receives a value for each process that the OOM
// killer ends from now on. It is closed when ctx ends or the group has no
// process left.
func (g *Group) WatchOOM(ctx context.Context) (<-chan struct{}, error) {
	if g.OOMFile() == "" {
		return nil, errkind.Unsupported.Errorf("OOM events need the memory controller, which this host lacks")
	}
	notices, err := g.oomNotices()
	if err != nil {
		return nil, g.fail("watch", err)
	}
	seen, err := g.OOMKills()
	if err != nil {
		return nil, errors.Join(err, notices.Close())
	}
	kills := make(chan struct{})
	go func() {
		defer close(kills)
		defer notices.Close()
		defer context.AfterFunc(ctx, func() { _ = notices.Close() })()
		for alive := true; alive && ctx.Err() == nil; {
			alive, _ = g.Populated() // first, so that a last kill is still counted
			for count, _ := g.OOMKills(); seen < count; seen++ {
				select {
				case kills <- struct{}{}:
				case <-ctx.Done():
					return
				}
			}
			if alive {
				awaitNotice(notices)
			}
		}
	}()
	return kills, nil
}

// awaitNotice returns when the count may have changed. It does not wait long: v1
// gives notice before it kills, and none when the group empties.
func awaitNotice(notices *os.File) {
	var discard [256]byte
	_ = notices.SetReadDeadline(time.Now().Add(100 * time.Millisecond))
	_, _ = notices.Read(discard[:])
}

// oomNotices returns a file that becomes readable when memory runs out.
func (g *Group) oomNotices() (*os.File, error) {
	if g.host.hierarchyOf("memory").v2 {
		fd, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
		if err != nil {
			return nil, os.NewSyscallError("inotify_init1", err)
		}
		notices := os.NewFile(uintptr(fd), "inotify")
		if _, err := unix.InotifyAddWatch(fd, g.OOMFile(), unix.IN_MODIFY); err != nil {
			return nil, errors.Join(os.NewSyscallError("inotify_add_watch", err), notices.Close())
		}
		return notices, nil
	}
	control, err := os.Open(g.OOMFile())
	if err != nil {
		return nil, err
	}
	defer control.Close()
	fd, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return nil, os.NewSyscallError("eventfd", err)
	}
	notices := os.NewFile(uintptr(fd), "eventfd")
	if err := writeFile(path.Dir(g.OOMFile())+"/cgroup.event_control", fmt.Sprint(fd, control.Fd())); err != nil {
		return nil, errors.Join(err, notices.Close())
	}
	return notices, nil
}
