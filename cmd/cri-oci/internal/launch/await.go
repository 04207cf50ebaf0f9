package launch

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/oci"
)

// errStatusLost says that a process has ended, and that only its parent knows how.
var errStatusLost = errors.New("it has ended, and its parent has collected its exit status")

// Await waits for a process that is somebody else's child, and returns its
// status as a shell would. From Linux 6.15 on that always works if the process
// exists at the call. Before, it races with the parent.
func Await(ctx context.Context, process oci.Process) (int, error) {
	pidfd, err := process.Open()
	if errors.Is(err, os.ErrProcessDone) {
		return 0, errStatusLost
	} else if err != nil {
		return 0, err
	}
	defer pidfd.Close()
	if err := process.Wait(ctx); err != nil {
		return 0, err
	}
	if status, ok := zombieStatus(process); ok {
		return shellStatus(status), nil
	}
	info := unix.PidfdInfo{Mask: unix.PIDFD_INFO_EXIT}
	err = control(pidfd, func(fd int) error { return unix.IoctlPidfdInfo(fd, &info) })
	if err != nil || info.Mask&unix.PIDFD_INFO_EXIT == 0 {
		return 0, errStatusLost
	}
	return shellStatus(unix.WaitStatus(info.Exit_code)), nil
}

// Fields of /proc/PID/stat, as proc(5) numbers them.
const (
	statState     = 3
	statStartTime = 22
	statExitCode  = 52
)

func zombieStatus(process oci.Process) (unix.WaitStatus, bool) {
	stat, err := readStat(process.PID)
	return unix.WaitStatus(stat(statExitCode)), err == nil && stat(statStartTime) == process.StartTime
}

// Identify names the process that has the ID pid now.
func Identify(pid int) (oci.Process, error) {
	stat, err := readStat(pid)
	return oci.Process{PID: pid, StartTime: stat(statStartTime)}, err
}

// readStat returns a function that gives a process's numeric fields.
func readStat(pid int) (func(field int) uint64, error) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	// The name before the state is in parentheses, and may hold anything.
	fields := bytes.Fields(text[bytes.LastIndexByte(text, ')')+1:])
	if err == nil && len(fields) <= statExitCode-statState {
		err = fmt.Errorf("the status line of process %d is cut short", pid)
	}
	return func(field int) (value uint64) {
		if err == nil {
			value, _ = strconv.ParseUint(string(fields[field-statState]), 10, 64) // The kernel wrote a number.
		}
		return value
	}, err
}
