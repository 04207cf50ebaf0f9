package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/cri-oci/cri-oci/internal/testnode"
	"github.com/cri-oci/cri-oci/test/internal/daemon"
)

const (
	kernelStack = 16 << 10 // for each thread, on amd64 and arm64
	// settle lets short-lived processes end before memory is counted.
	settle = 5 * time.Second
)

// runtimeMemory returns the bytes of PSS, page tables and kernel stacks of all
// the node's processes but the workloads, which must number pods, and this one.
func runtimeMemory(pods int) (total float64, err error) {
	time.Sleep(settle)
	workloads := 0
	for _, pid := range testnode.Processes() {
		switch args := daemon.CommandLine(pid); {
		case slices.Equal(args, workload):
			workloads++
		case pid != os.Getpid() && len(args) > 0:
			pss, pssErr := field(fmt.Sprintf("/proc/%d/smaps_rollup", pid), "Pss:")
			tables, tablesErr := field(fmt.Sprintf("/proc/%d/status", pid), "VmPTE:")
			threads, err := field(fmt.Sprintf("/proc/%d/status", pid), "Threads:")
			if err := errors.Join(pssErr, tablesErr, err); err != nil {
				return 0, err
			}
			total += float64((pss+tables)<<10 + threads*kernelStack)
		}
	}
	if workloads != pods {
		return 0, fmt.Errorf("%d workloads run, of %d", workloads, pods)
	}
	return total, nil
}

// runtimeCPU returns the CPU time of all processes that the node has ever had,
// but this one. Only its cgroup remembers those that have ended.
func runtimeCPU() (time.Duration, error) {
	var own syscall.Rusage
	if err := syscall.Getrusage(syscall.RUSAGE_SELF, &own); err != nil {
		return 0, err
	}
	nanoseconds, err := field("/sys/fs/cgroup/cpuacct/cpuacct.usage", "")
	if errors.Is(err, fs.ErrNotExist) {
		nanoseconds, err = field("/sys/fs/cgroup/cpu.stat", "usage_usec")
		nanoseconds *= 1000
	}
	return time.Duration(nanoseconds - own.Utime.Nano() - own.Stime.Nano()), err
}

// field returns the number that follows name at the start of a line.
func field(path, name string) (int64, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return 0, err
	}
	for line := range strings.Lines(string(data)) {
		if rest, found := strings.CutPrefix(line, name); found {
			number, _, _ := strings.Cut(strings.TrimSpace(rest), " ")
			return strconv.ParseInt(number, 10, 64)
		}
	}
	return 0, fmt.Errorf("%s has no %s", path, name)
}
