package oci

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/pidfd"
)

// Process names a process for as long as the machine is up.
type Process struct {
	PID       int    `json:"pid"`
	StartTime uint64 `json:"startTime"` // in clock ticks since boot
}

// processStat is the part of /proc/PID/stat that matters here.
type processStat struct {
	Process
	ended    bool
	executed bool // it has called execve since it was forked
}

// statProcess returns [os.ErrProcessDone] if no process has that ID.
func statProcess(pid int) (processStat, error) {
	line, err := readSmall("/proc/" + strconv.Itoa(pid) + "/stat")
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ESRCH) {
		return processStat{}, os.ErrProcessDone
	}
	if err != nil {
		return processStat{}, err
	}
	// A process chooses its own name, parentheses and all. Field 3 of proc(5) follows the last.
	const state, flags, threads, startTime = 0, 9 - 3, 20 - 3, 22 - 3
	const forkedWithoutExec = 0x40
	fields := bytes.Fields(line[bytes.LastIndexByte(line, ')')+1:])
	if len(fields) <= startTime {
		return processStat{}, fmt.Errorf("/proc/%d/stat has too few fields", pid)
	}
	bits, flagsErr := strconv.ParseUint(string(fields[flags]), 10, 64)
	started, startErr := strconv.ParseUint(string(fields[startTime]), 10, 64)
	return processStat{
		Process: Process{pid, started},
		// A first thread that has ended shows as a zombie while the others still run.
		ended:    fields[state][0] == 'X' || fields[state][0] == 'Z' && string(fields[threads]) == "1",
		executed: bits&forkedWithoutExec == 0,
	}, errors.Join(flagsErr, startErr)
}

// readSmall reads a file of /proc with one call. [os.ReadFile] takes eight.
func readSmall(path string) ([]byte, error) {
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: path, Err: err}
	}
	defer unix.Close(fd)
	buffer := make([]byte, 1024)
	n, err := unix.Read(fd, buffer)
	if err != nil {
		return nil, &fs.PathError{Op: "read", Path: path, Err: err}
	}
	return buffer[:n], nil
}

func (p Process) stat() (processStat, error) {
	stat, err := statProcess(p.PID)
	if err == nil && stat.Process != p {
		return processStat{}, os.ErrProcessDone
	}
	return stat, err
}

// Open returns a pidfd, or [os.ErrProcessDone] if the process has been reaped.
func (p Process) Open() (*os.File, error) {
	file, err := pidfd.Open(p.PID)
	if err != nil {
		return nil, err
	}
	// If the ID is still this process's now, it was so when the pidfd was opened.
	if _, err := p.stat(); err != nil {
		_ = file.Close()
		return nil, err
	}
	return file, nil
}

// Alive reports whether the process exists and is no zombie.
func (p Process) Alive() bool {
	stat, err := p.stat()
	return err == nil && !stat.ended
}

// Signal returns [os.ErrProcessDone] if the process has ended.
func (p Process) Signal(signal syscall.Signal) error {
	file, err := p.Open()
	if err != nil {
		return err
	}
	defer file.Close()
	if pidfd.Ended(file) {
		return os.ErrProcessDone
	}
	return pidfd.Signal(file, signal)
}

// Wait returns once the process has ended. It does not reap, and blocks no thread.
func (p Process) Wait(ctx context.Context) error {
	file, err := p.Open()
	if errors.Is(err, os.ErrProcessDone) {
		return nil
	}
	if err != nil {
		return err
	}
	defer file.Close()
	return pidfd.Wait(ctx, file)
}

// self is this process, which each creation records as its creator.
var self = sync.OnceValues(func() (processStat, error) { return statProcess(os.Getpid()) })
