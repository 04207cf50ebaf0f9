package server

import (
	"errors"
	"maps"
	"os"
	"os/signal"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/sandbox/internal/keeper/internal/wire"
)

const (
	generation = 1024 // the status of a child that nobody expects is kept for this many more exits
	// reapTimeout is how long the new parent of an earlier keeper's child may take to reap it.
	reapTimeout = 2 * time.Second
)

// statuses are those of reaped children, by PID.
type statuses map[int]unix.WaitStatus

// children reaps every child, and keeps its status for a while, because a child may end before the
// daemon has spoken of it.
type children struct {
	mu       sync.Mutex // guards what follows, and is held to reap
	newer    statuses
	older    statuses
	expected map[int]int // how many wait for a PID; its status is kept for as long as any does
}

func newChildren(reaped statuses) *children {
	c := &children{newer: statuses{}, older: reaped, expected: map[int]int{}}
	ended := make(chan os.Signal, 1)
	signal.Notify(ended, unix.SIGCHLD)
	go func() {
		for ; ; <-ended {
			c.mu.Lock()
			for c.reap(-1) {
			}
			c.mu.Unlock()
		}
	}()
	return c
}

// reap is called with mu held, and reports whether there was a child to reap.
func (c *children) reap(which int) bool {
	var status unix.WaitStatus
	pid, _ := unix.Wait4(which, &status, unix.WNOHANG|unix.WALL, nil)
	if pid <= 0 {
		return false
	}
	if status.Stopped() { // a child that has made us its tracer
		return true
	}
	if len(c.newer) >= generation {
		for pid := range c.expected {
			if status, ok := c.status(pid); ok {
				c.newer[pid] = status
			}
		}
		c.older, c.newer = c.newer, statuses{}
	}
	c.newer[pid] = status
	return true
}

func (c *children) status(pid int) (unix.WaitStatus, bool) {
	if status, ok := c.newer[pid]; ok {
		return status, true
	}
	status, ok := c.older[pid]
	return status, ok
}

// reaped is called with mu held.
func (c *children) reaped() statuses {
	all := maps.Clone(c.newer)
	for pid := range c.older {
		all[pid], _ = c.status(pid)
	}
	return all
}

// expect keeps the status of pid until release. Files may hold its pidfd.
func (c *children) expect(pid int, files wire.Files) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.expected[pid]++
	if pidfd, ok := files[wire.PidFD]; ok && !isReaped(pidfd) {
		delete(c.newer, pid) // that of an earlier process with this PID
		delete(c.older, pid)
	}
}

func (c *children) release(pid int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.expected[pid]--; c.expected[pid] == 0 {
		delete(c.expected, pid)
	}
}

// exitOf returns the exit of a process that has ended. Files may hold its pidfd.
func (c *children) exitOf(pid int, files wire.Files, mayBeOurs bool) wire.Exit {
	exit := wire.Exit{Time: time.Now()}
	pidfd, hasPidFD := files[wire.PidFD]
	for {
		// Asked first, so that a "no" below is final.
		gone := !hasPidFD || isReaped(pidfd)
		status, ok := unix.WaitStatus(0), false
		if mayBeOurs {
			status, ok = c.collect(pid)
		}
		if !ok && hasPidFD {
			status, ok = kernelStatus(pidfd)
		}
		switch {
		case ok && status.Signaled():
			exit.Code = 128 + int(status.Signal())
		case ok:
			exit.Code = status.ExitStatus()
		case gone || time.Since(exit.Time) > reapTimeout:
			exit.Code, exit.Unknown = wire.UnknownCode, true
		default:
			time.Sleep(2 * time.Millisecond)
			continue
		}
		return exit
	}
}

// collect does not wait for SIGCHLD, which takes the longer way.
func (c *children) collect(pid int) (unix.WaitStatus, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if pid > 0 {
		c.reap(pid)
	}
	return c.status(pid)
}

func isReaped(pidfd int) bool {
	return errors.Is(unix.PidfdSendSignal(pidfd, 0, nil, 0), unix.ESRCH)
}

// kernelStatus asks for the status of a process that another has reaped. Linux keeps it from 6.15
// on, if a pidfd was open at the time.
func kernelStatus(pidfd int) (unix.WaitStatus, bool) {
	info := unix.PidfdInfo{Mask: unix.PIDFD_INFO_EXIT}
	err := unix.IoctlPidfdInfo(pidfd, &info)
	return unix.WaitStatus(info.Exit_code), err == nil && info.Mask&unix.PIDFD_INFO_EXIT != 0
}
