package launch

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/oci"
)

// errStatusLost says that a process has ended, and that only its parent knows how.
var errStatusLost = errors.New("the process has ended, and its parent has collected its exit status")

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

// zombieStatus reads the status of a process that has ended and is not reaped yet.
func zombieStatus(process oci.Process) (unix.WaitStatus, bool) {
	const state, startTime, exitCode = 3, 22, 52                      // as proc_pid_stat(5) numbers the fields
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", process.PID)) // A process that is gone has no fields.
	// The name before the state is in parentheses, and may hold anything.
	fields := strings.Fields(string(text[bytes.LastIndexByte(text, ')')+1:]))
	if len(fields) <= exitCode-state || fields[startTime-state] != strconv.FormatUint(process.StartTime, 10) {
		return 0, false
	}
	status, err := strconv.ParseUint(fields[exitCode-state], 10, 32)
	return unix.WaitStatus(status), err == nil
}
