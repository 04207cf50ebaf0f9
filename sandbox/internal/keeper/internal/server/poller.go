package server

import (
	"os"
	"sync"

	"golang.org/x/sys/unix"
)

// What a registration waits for. Errors and hang-ups always count.
const (
	readable   = unix.EPOLLIN
	onlyErrors = 0
)

// poller starts a goroutine when a descriptor is ready. The runtime's own poller wants one
// goroutine parked on each descriptor, whose stack would be most of what a container costs.
type poller struct {
	fd int

	mu     sync.Mutex // guards what follows
	last   int32
	active map[int32]*registration // by a key of ours, since a descriptor's number is soon reused
}

// registration fires once, and once more after each rearm.
type registration struct {
	poller *poller
	fd     int
	event  unix.EpollEvent
	fire   func()
}

func newPoller() (*poller, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("epoll_create1", err)
	}
	// It waits inside the runtime's poller, so that no thread sits on a processor in a system call.
	if err := unix.SetNonblock(fd, true); err != nil {
		return nil, os.NewSyscallError("fcntl", err)
	}
	raw, err := os.NewFile(uintptr(fd), "poller").SyscallConn()
	if err != nil {
		return nil, err
	}
	p := &poller{fd: fd, active: map[int32]*registration{}}
	go func() {
		panic(raw.Read(func(uintptr) bool { p.dispatch(); return false })) // never returns
	}()
	return p, nil
}

func (p *poller) dispatch() {
	var events [64]unix.EpollEvent
	for {
		n, _ := unix.EpollWait(p.fd, events[:], 0) // negative after a signal
		p.mu.Lock()
		for _, event := range events[:max(n, 0)] {
			if r := p.active[event.Fd]; r != nil {
				go r.fire()
			}
		}
		p.mu.Unlock()
		if n >= 0 && n < len(events) {
			return
		}
	}
}

// add registers fd, which must stay open until the registration is cancelled.
func (p *poller) add(fd int, events uint32, fire func()) (*registration, error) {
	r := &registration{poller: p, fd: fd, fire: fire}
	return r, p.register(r, events)
}

// once calls fire when fd is readable, after which fd may be closed.
func (p *poller) once(fd int, fire func()) error {
	r := &registration{poller: p, fd: fd}
	r.fire = func() { r.cancel(); fire() }
	return p.register(r, readable)
}

func (p *poller) register(r *registration, events uint32) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	for p.last++; p.active[p.last] != nil; p.last++ { // the key may have wrapped around
	}
	r.event = unix.EpollEvent{Events: events | unix.EPOLLONESHOT, Fd: p.last}
	if err := unix.EpollCtl(p.fd, unix.EPOLL_CTL_ADD, r.fd, &r.event); err != nil {
		return os.NewSyscallError("epoll_ctl", err)
	}
	p.active[p.last] = r
	return nil
}

func (r *registration) rearm() { r.change(unix.EPOLL_CTL_MOD) }

// cancel can be repeated, and does nothing for nil. To close the descriptor would not be enough:
// the kernel keeps a registration for as long as the daemon has its copy.
func (r *registration) cancel() {
	if r != nil {
		r.change(unix.EPOLL_CTL_DEL)
	}
}

func (r *registration) change(op int) {
	p := r.poller
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.active[r.event.Fd] != r {
		return
	}
	_ = unix.EpollCtl(p.fd, op, r.fd, &r.event) // cannot fail for a descriptor that is registered
	if op == unix.EPOLL_CTL_DEL {
		delete(p.active, r.event.Fd)
	}
}
