package testnode

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// join moves the process into the node's cgroups and makes them its roots.
// Unsharing changes one thread only, so that thread then replaces the process.
func join(p plan) error {
	runtime.LockOSThread()
	for _, h := range p.Hierarchies {
		if err := write(h.Dir, "cgroup.procs", "0"); err != nil {
			return err
		}
	}
	if !InVM() {
		if err := unix.Unshare(unix.CLONE_NEWCGROUP); err != nil {
			return fmt.Errorf("unshare the cgroup namespace: %w", err)
		}
	}
	if err := os.Setenv(envPart, partInit); err != nil {
		return err
	}
	return syscall.Exec("/proc/self/exe", os.Args, os.Environ())
}

// runInit furnishes the node, runs the tenant, reaps orphans, and kills what
// remains when the tenant or the owner is gone.
func runInit(p plan) (status int, err error) {
	syscall.CloseOnExec(lifelineFD)
	signals := relayedSignals()
	self, err := os.Executable()
	if err != nil {
		return 0, err
	}
	if err := furnish(p); err != nil {
		return 0, err
	}
	if err := errors.Join(
		unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0),
		unix.Sethostname([]byte("node")),
		raiseLoopback(),
		os.Unsetenv(envPart),
		os.Unsetenv(envPlan),
		os.Setenv(envInit, strconv.Itoa(os.Getpid())),
		os.Setenv(envDir, p.Scratch),
		os.Setenv("TMPDIR", tempDir),
	); err != nil {
		return 0, err
	}
	tenant, err := os.StartProcess(self, os.Args, &os.ProcAttr{Files: []*os.File{os.Stdin, os.Stdout, os.Stderr}})
	if err != nil {
		return 0, err
	}
	go func() {
		for s := range signals {
			_ = tenant.Signal(s) // it may have ended
		}
	}()
	go func() {
		awaitOwner()
		_ = tenant.Kill()
	}()
	defer killRest(p)
	return reapUntil(tenant.Pid)
}

func reapUntil(tenant int) (status int, err error) {
	for {
		var s syscall.WaitStatus
		switch pid, err := syscall.Wait4(-1, &s, syscall.WALL, nil); {
		case errors.Is(err, syscall.EINTR):
		case err != nil:
			return 0, fmt.Errorf("wait for the tenant: %w", err)
		case pid == tenant:
			return exitStatus(s), nil
		}
	}
}

// killRest ends every descendant. The kernel would do so for the init of a PID
// namespace, but not in a VM's node, and it would wait for ever on a process in
// a version 1 freezer.
func killRest(p plan) {
	for deadline := time.Now().Add(grace); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		for pid := 1; pid > 0; {
			var err error
			if pid, err = syscall.Wait4(-1, nil, syscall.WALL|syscall.WNOHANG, nil); errors.Is(err, syscall.ECHILD) {
				return
			}
		}
		for _, pid := range Children(os.Getpid()) {
			_ = syscall.Kill(pid, syscall.SIGKILL) // an unreaped child's PID cannot have been reused
		}
		thaw(p.Hierarchies, func(h hierarchy) string { return h.Mount })
	}
}

// Children returns the processes whose parent is pid.
func Children(pid int) []int { return processTree()[pid] }

// Processes returns every process of the caller's node but init.
func Processes() []int {
	tree := processTree()
	all := tree[InitPID()]
	for i := 0; i < len(all); i++ {
		all = append(all, tree[all[i]]...)
	}
	return all
}

// processTree maps each parent to its children.
func processTree() map[int][]int {
	tree := map[int][]int{}
	files, _ := filepath.Glob("/proc/[0-9]*/stat") // the pattern is well formed
	for _, file := range files {
		data, err := os.ReadFile(file)
		if err != nil {
			continue // it has ended
		}
		// The name in parentheses may hold anything; state and parent follow it.
		stat := string(data)
		var pid, parent int
		var state string
		_, pidErr := fmt.Sscan(stat, &pid)
		_, parentErr := fmt.Sscan(stat[strings.LastIndexByte(stat, ')')+1:], &state, &parent)
		if pidErr == nil && parentErr == nil {
			tree[parent] = append(tree[parent], pid)
		}
	}
	return tree
}

func raiseLoopback() error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return fmt.Errorf("raise the loopback link: %w", err)
	}
	defer unix.Close(fd)
	request, err := unix.NewIfreq("lo")
	if err != nil {
		return err
	}
	request.SetUint16(unix.IFF_UP | unix.IFF_LOOPBACK)
	return os.NewSyscallError("raise the loopback link", unix.IoctlIfreq(fd, unix.SIOCSIFFLAGS, request))
}
