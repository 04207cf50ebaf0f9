// Package launch turns a stub that is inside a container into the process that a configuration
// describes. A container's first process, an exec and a hook inside it all go this way:
//
//  1. [Launch.Prepare], while the stub is the host's root and sees the host's /proc;
//  2. [Launch.Resolve], once the container's root can be read;
//  3. [Launch.Confine], which takes the stub's privileges away;
//  4. [Launch.Execute], in the process that will run the program.
package launch

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/oci/internal/rootfs"
	"github.com/cri-oci/cri-oci/oci/internal/seccomp"
	"github.com/cri-oci/cri-oci/oci/internal/stub"
)

// Launch is one process on its way to execve. It must be closed.
type Launch struct {
	Process *specs.Process // valid, by [Validate]
	Linux   *specs.Linux
	Filter  *seccomp.Filter // or nil
	Keyring string          // the session keyring to join, or "" to keep the runtime's
	// Program is the file to execute. If it is empty, Resolve finds it.
	Program string
	// Files are descriptors 0, 1, 2 and so on. Nil is the container's /dev/null.
	Files []*os.File
	// Terminal, if not nil, replaces the first three Files. It is closed with the launch.
	Terminal *rootfs.Terminal
	// OutputOnly keeps the terminal for another process to read and control.
	OutputOnly    bool
	DieWithParent bool
	Warn          func(error)

	env          []string
	cwd          *os.File
	mapped       bool
	capabilities capabilities
	open         []*os.File
}

// Close releases the launch's own descriptors.
func (l *Launch) Close() {
	l.Terminal.Close()
	for _, file := range l.open {
		_ = file.Close() // none was written to
	}
}

// TakeTerminal hands over the master of the terminal, or nil.
func (l *Launch) TakeTerminal() (master *os.File) {
	if l.Terminal != nil {
		master, l.Terminal.Master = l.Terminal.Master, nil
	}
	return master
}

// Confine adds the steps that give the stub its working directory, identity and descriptors.
// Of the descriptors that the batch has imported before, only those in keep stay usable.
func (l *Launch) Confine(b *stub.Batch, keep ...stub.Var) {
	// Some folders only root may enter. Others, on NFS, only their owner.
	cwd, step := b.Import(l.cwd), "enter the working directory "+l.Process.Cwd
	asRoot := b.Call(step, unix.SYS_FCHDIR, cwd).Tolerate(unix.EACCES).Result()
	l.joinKeyring(b)
	l.changeIdentity(b)
	b.SkipNextIfZero(asRoot)
	b.Call(step, unix.SYS_FCHDIR, cwd)
	b.Close(cwd)
	b.Install(l.Files, keep...)
}

// Execute adds the last steps. If hold is not nil, it adds the wait for a start among them.
func (l *Launch) Execute(b *stub.Batch, hold func()) {
	b.Call("start a session", unix.SYS_SETSID)
	if l.Terminal != nil && !l.OutputOnly {
		b.Call("take the terminal", unix.SYS_IOCTL, stub.Int(0), stub.Int(unix.TIOCSCTTY), stub.Int(0))
	}
	if l.DieWithParent {
		b.Call("set the parent-death signal", unix.SYS_PRCTL, stub.Int(unix.PR_SET_PDEATHSIG), stub.Int(unix.SIGKILL))
	}
	lastLimit := slices.IndexFunc(l.Process.Rlimits, hindersSetUp)
	// The filter comes before the wait where it can, so that a waiting stub is confined in full.
	// One that would get in the stub's way comes last, and then has to allow nothing but execve.
	early := l.Filter != nil && !l.Filter.Notify && l.Filter.Allows(unix.SYS_CAPSET) &&
		(lastLimit < 0 || l.Filter.Allows(unix.SYS_PRLIMIT64)) &&
		!slices.ContainsFunc(stub.HoldCalls, func(number uintptr) bool { return !l.Filter.Allows(number) })
	if early {
		l.loadFilter(b)
		if l.borrowsAdmin() {
			l.capabilities.apply(b, 0)
		}
	}
	if hold != nil {
		hold()
	}
	if lastLimit >= 0 {
		setLimit(b, l.Process.Rlimits[lastLimit])
	}
	if l.Filter != nil && !early {
		l.loadFilter(b) // a borrowed capability ends with execve, which derives all anew
	}
	b.Call("exec "+l.Program, unix.SYS_EXECVE, b.String(l.Program), b.Strings(l.Process.Args), b.Strings(l.env))
}

// borrowsAdmin reports whether the stub keeps CAP_SYS_ADMIN until its filter is loaded.
// The kernel asks for that or for no-new-privileges.
func (l *Launch) borrowsAdmin() bool { return l.Filter != nil && !l.Process.NoNewPrivileges }

func (l *Launch) loadFilter(b *stub.Batch) {
	const instructionSize = 8
	program := b.Words(stub.Int(len(l.Filter.Program)/instructionSize), b.Data(l.Filter.Program))
	load := b.Call("load the seccomp filter", unix.SYS_SECCOMP, stub.Int(unix.SECCOMP_SET_MODE_FILTER), stub.Int(l.Filter.Flags), program)
	if l.Filter.Notify {
		load.Export()
	}
}

// CheckFilter refuses a filter whose listener the stub could not hand over.
func CheckFilter(filter *seccomp.Filter) error {
	if filter != nil && filter.Notify && !filter.Allows(unix.SYS_SENDMSG) {
		return errkind.Invalid.Errorf("linux.seccomp: a profile that uses SCMP_ACT_NOTIFY must allow sendmsg, which passes the listener to the agent")
	}
	return nil
}

// Explain names the step behind a failure that came after the wait for a start.
func Explain(err error, program string) error {
	failure, ok := errors.AsType[*stub.Error](err)
	switch {
	case !ok:
		return err
	case failure.Number == unix.SYS_SECCOMP:
		return fmt.Errorf("load the seccomp filter: %w", failure.Errno)
	case failure.Number != unix.SYS_EXECVE:
		return err
	case failure.Errno == unix.ENOENT:
		return Unrunnable(fmt.Errorf("exec %s: %w (it, or the interpreter or loader that it names, is missing)", program, failure.Errno))
	}
	return Unrunnable(fmt.Errorf("exec %s: %w", program, failure.Errno))
}

func (l *Launch) warnf(format string, args ...any) {
	if l.Warn != nil {
		l.Warn(fmt.Errorf(format, args...))
	}
}
