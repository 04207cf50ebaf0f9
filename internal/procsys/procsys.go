// Package procsys sets kernel parameters of a pod's namespaces, in a time that does not depend on
// how many pods there are.
//
// In /proc, the kernel caches each namespace's entries of /proc/sys under the same names, and so in
// one hash chain, which every lookup walks. On a node with a thousand pods that takes over a
// millisecond for each file. A procfs that has just been made has no such entries.
package procsys

import (
	"fmt"

	"golang.org/x/sys/unix"
)

// A Tree is a view of the kernel's parameters. It shows each thread those of its own namespaces.
type Tree struct{ proc int }

// Open returns a private procfs or, where none may be made, the one at /proc.
func Open() (Tree, error) {
	fd, err := newProcfs()
	if err != nil {
		fd, err = unix.Open("/proc", unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	}
	if err != nil {
		return Tree{}, fmt.Errorf("open /proc: %w", err)
	}
	return Tree{fd}, nil
}

func newProcfs() (int, error) {
	context, err := unix.Fsopen("proc", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return -1, err
	}
	defer unix.Close(context)
	if err := unix.FsconfigCreate(context); err != nil {
		return -1, err
	}
	return unix.Fsmount(context, unix.FSMOUNT_CLOEXEC, unix.MOUNT_ATTR_NOSUID|unix.MOUNT_ATTR_NODEV|unix.MOUNT_ATTR_NOEXEC)
}

// Write sets the parameter with that path below /proc/sys.
func (t Tree) Write(name, value string) error {
	fd, err := unix.Openat(t.proc, "sys/"+name, unix.O_WRONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	_, err = unix.Write(fd, []byte(value+"\n"))
	return err
}

// Close returns at once: the kernel waits for an RCU grace period to take a mount away.
func (t Tree) Close() {
	go func() { _ = unix.Close(t.proc) }()
}
