// Package testnode runs a program as the only tenant of a throwaway node, so
// that tests may mount, make cgroups and change the firewall without touching
// the machine.
//
// A node has its own mount, network, PID, UTS, IPC and cgroup namespaces. Its
// /run, /var/lib, /var/log and $TMPDIR start empty, writes to /etc and /opt are
// private, loopback is its only link, and the root of each cgroup hierarchy is
// a fresh cgroup. However the program ends, even by SIGKILL, all of that goes.
// Sysctls that no namespace contains, such as vm.*, remain the machine's.
//
// The program's executable plays four parts:
//
//	owner ─┬─ init ── tenant    (in the node)
//	       └─ sweeper           (outside, in a session of its own)
//
// Only the owner holds the write end of a pipe, the lifeline. When it closes,
// init ends the node and the sweeper removes its cgroups and files.
//
// With CRI_OCI_TEST_VM=1 the machine is taken to be disposable. The node then
// shares its PID and cgroup namespaces and the sockets of systemd and D-Bus, as
// the systemd cgroup driver needs, and cgroups are not swept.
package testnode

import (
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"testing"
)

const (
	envPart = "CRI_OCI_NODE_PART" // which part a re-executed process plays
	envPlan = "CRI_OCI_NODE_PLAN" // the node's plan, as JSON
	envInit = "CRI_OCI_NODE_INIT" // init's PID; set for the tenant and its descendants
	envDir  = "CRI_OCI_NODE_DIR"  // the node's folder; set likewise
	envVM   = "CRI_OCI_TEST_VM"
)

const (
	partJoin    = "join" // init, before it has its cgroup namespace
	partInit    = "init"
	partSweeper = "sweeper"
)

// Main runs a package's tests in a node. It needs root.
//
//	func TestMain(m *testing.M) { testnode.Main(m) }
func Main(m *testing.M) {
	Enter()
	os.Exit(m.Run())
}

// Enter returns only inside a node. Outside, it runs the program again in a new
// node, with the same arguments, and exits with its status. Whatever the
// program does before Enter is done once for each part.
func Enter() {
	var status int
	var err error
	switch part := os.Getenv(envPart); {
	case part != "":
		status, err = play(part)
	case Inside():
		return
	default:
		status, err = own()
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "test node:", err)
		status = 1
	}
	os.Exit(status)
}

func play(part string) (status int, err error) {
	p, err := inheritedPlan()
	if err != nil {
		return 0, err
	}
	switch part {
	case partJoin:
		return 0, join(p)
	case partInit:
		return runInit(p)
	case partSweeper:
		awaitOwner()
		return 0, p.sweep()
	}
	return 0, fmt.Errorf("%s=%s names no part", envPart, part)
}

// Inside reports whether the caller runs in a node.
func Inside() bool { return InitPID() != 0 }

// InitPID returns the process that adopts the node's orphans, and so is an
// ancestor of all its processes. It is 1 except in a VM, and 0 outside a node.
func InitPID() int {
	pid, _ := strconv.Atoi(os.Getenv(envInit)) // unset outside a node
	return pid
}

// Dir returns a folder that goes with the node, and that has the same path on
// the machine, in the node, and in the nodes within it.
func Dir() string { return os.Getenv(envDir) }

// Nested prepares the running program to be started again, such that its Enter
// makes a node within the caller's.
func Nested() *exec.Cmd {
	return &exec.Cmd{Path: "/proc/self/exe", Args: os.Args, Env: append(os.Environ(), envInit+"=")}
}

// InVM reports whether the node shares processes, cgroups and systemd with a
// disposable machine.
func InVM() bool { return os.Getenv(envVM) == "1" }
