package testnode

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"syscall"
	"time"
)

const (
	lifelineFD = 3
	// grace is how long a tenant may take to act on a signal.
	grace = 10 * time.Second
)

// A plan names all that a node owns on the machine.
type plan struct {
	Scratch     string // holds the node's files
	Hierarchies []hierarchy
}

func inheritedPlan() (p plan, err error) {
	if err := json.Unmarshal([]byte(os.Getenv(envPlan)), &p); err != nil {
		return p, fmt.Errorf("read %s: %w", envPlan, err)
	}
	return p, nil
}

func newPlan() (p plan, err error) {
	// Not /tmp, which is often a tmpfs: image layers belong on a disk.
	if p.Scratch, err = os.MkdirTemp(cmp.Or(Dir(), "/var/tmp"), "cri-oci-node-"); err != nil || InVM() {
		return p, err
	}
	if p.Hierarchies, err = hierarchies(filepath.Base(p.Scratch)); err != nil {
		return p, errors.Join(err, p.sweep())
	}
	return p, nil
}

func (p plan) sweep() error {
	var errs []error
	thaw(p.Hierarchies, func(h hierarchy) string { return h.Dir })
	for _, h := range p.Hierarchies {
		errs = append(errs, h.remove())
	}
	return errors.Join(append(errs, os.RemoveAll(p.Scratch))...)
}

// command prepares the running program to play a part.
func (p plan) command(part string, lifeline *os.File) *exec.Cmd {
	encoded, _ := json.Marshal(p) // strings and booleans always encode
	return &exec.Cmd{
		Path:       "/proc/self/exe",
		Args:       os.Args,
		Env:        append(os.Environ(), envPart+"="+part, envPlan+"="+string(encoded)),
		Stderr:     os.Stderr,
		ExtraFiles: []*os.File{lifeline},
	}
}

// own makes a node, waits for it to end and to be swept, and returns the
// tenant's exit status.
func own() (status int, err error) {
	if os.Geteuid() != 0 {
		return 0, errors.New("a node needs root: use `make test`, or `go test -exec 'sudo -E'`")
	}
	signals := relayedSignals()
	lifeline, held, err := os.Pipe()
	if err != nil {
		return 0, err
	}
	p, err := newPlan()
	if err != nil {
		return 0, err
	}
	sweeper := p.command(partSweeper, lifeline)
	sweeper.SysProcAttr = &syscall.SysProcAttr{Setsid: true} // out of reach of ^C and timeout(1)
	if err := sweeper.Start(); err != nil {
		return 0, errors.Join(fmt.Errorf("start the sweeper: %w", err), p.sweep())
	}
	defer func() {
		_ = held.Close() // a signal may have closed it already
		err = errors.Join(err, sweeper.Wait())
	}()

	for _, h := range p.Hierarchies {
		if err := h.create(); err != nil {
			return 0, err
		}
	}
	node := p.command(partJoin, lifeline)
	node.Stdin, node.Stdout = os.Stdin, os.Stdout
	node.SysProcAttr = &syscall.SysProcAttr{Cloneflags: namespaces()}
	if err := node.Start(); err != nil {
		return 0, fmt.Errorf("start init in new namespaces: %w", err)
	}
	go func() {
		for s := range signals {
			_ = node.Process.Signal(s) // it may have ended
			time.AfterFunc(grace, func() { _ = held.Close() })
		}
	}()
	if err := node.Wait(); node.ProcessState == nil {
		return 0, err
	}
	return exitStatus(node.ProcessState.Sys().(syscall.WaitStatus)), nil
}

func namespaces() uintptr {
	const always = syscall.CLONE_NEWNS | syscall.CLONE_NEWNET | syscall.CLONE_NEWUTS | syscall.CLONE_NEWIPC
	if InVM() {
		return always
	}
	return always | syscall.CLONE_NEWPID
}

func relayedSignals() <-chan os.Signal {
	signals := make(chan os.Signal, 4)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGQUIT)
	return signals
}

// exitStatus follows the shell: 128 and the signal's number for a killed process.
func exitStatus(s syscall.WaitStatus) int {
	if s.Signaled() {
		return 128 + int(s.Signal())
	}
	return s.ExitStatus()
}

// awaitOwner returns once the owner has let go of the lifeline.
func awaitOwner() {
	_, _ = io.Copy(io.Discard, os.NewFile(lifelineFD, "lifeline")) // an error also means that it is gone
}
