package stub

import (
	"fmt"

	"golang.org/x/sys/unix"
)

// answer ends the driver's wait for the batch, and returns the slot for the value that it gets.
func (b *Batch) answer() Var {
	message := b.Data(Bytes(&reply{kind: replyDone}))
	b.Call("answer", unix.SYS_WRITE, socket, message, Int(replySize))
	return Var(message + 4)
}

func (b *Batch) exit() { b.Call("exit", unix.SYS_EXIT_GROUP, Int(0)) }

// fork adds a clone3 call. The old process makes the calls that parent adds, and no more.
// The new one goes on with the rest of the batch.
func (b *Batch) fork(name string, args Int, parent func(clone Step)) {
	clone := b.Call(name, unix.SYS_CLONE3, args, Int(unix.CLONE_ARGS_SIZE_VER2))
	parent(clone)
	b.Call("", endOfBatch)
	b.calls[clone.index].skipIfZero = uint16((len(b.calls) - clone.index - 1) * callSize)
}

// cloneArgs lays out a struct clone_args, and returns it and its cgroup field.
// A child made with CLONE_PARENT inherits its exit signal, and must not name one.
func (b *Batch) cloneArgs(flags, exitSignal Int) (args Int, cgroup Var) {
	args = b.Words(flags, 0, 0, 0, exitSignal, 0, 0, 0, 0, 0, 0)
	return args, Var(args + unix.CLONE_ARGS_SIZE_VER1)
}

// Supervise forks. The child goes on with the batch, which must end in execve.
// The batch is answered when the child has ended, with its wait status as the value.
func (b *Batch) Supervise() {
	args, _ := b.cloneArgs(0, Int(unix.SIGCHLD))
	b.fork("fork", args, func(Step) {
		wait := b.Call("wait", unix.SYS_WAIT4, Int(-1))
		b.calls[wait.index].args[1] = uint64(b.answer())
		b.exit()
	})
}

// Park answers the batch, and leaves the stub asleep with no descriptor until it is killed.
func (b *Batch) Park() {
	b.answer()
	b.Call("close all descriptors", unix.SYS_CLOSE_RANGE, Int(0), Int(-1), Int(0))
	b.Call("sleep", unix.SYS_PPOLL)
}

// HoldCalls are the system calls that [Batch.AwaitRelease] and [Batch.AwaitResume] make.
var HoldCalls = []uintptr{unix.SYS_WRITE, unix.SYS_READ, unix.SYS_ACCEPT4, unix.SYS_CLOSE, unix.SYS_EXIT_GROUP}

// AwaitRelease answers the batch, and holds the rest of it until [Release] connects to the
// listening socket gate. That connection is then the stub's socket.
func (b *Batch) AwaitRelease(gate Var) {
	b.answer()
	b.Close(socket)
	b.Call("wait for start", unix.SYS_ACCEPT4, gate, Int(0), Int(0), Int(unix.SOCK_CLOEXEC)).storeIn(socket)
}

// AwaitResume answers the batch, and holds the rest of it until [Stub.Resume].
// If the driver goes away instead, the stub exits.
func (b *Batch) AwaitResume() {
	b.answer()
	read := b.Call("wait for start", unix.SYS_READ, socket, b.Words(0), Int(1))
	b.calls[read.index].skipIfZero = uint16(callSize) // end of file skips the step that skips the exit
	b.SkipNextIfZero(Int(0))
	b.exit()
}

// SkipNextIfZero skips the call that follows if value is 0.
func (b *Batch) SkipNextIfZero(value Arg) {
	b.calls[b.Call("branch", identity, value).index].skipIfZero = uint16(callSize)
}

// SetUser adds the steps that change the stub's user and group. That makes a process
// dumpable if the host's fs.suid_dumpable says so, which is undone at once.
func (b *Batch) SetUser(uid, gid uint32) {
	b.Call(fmt.Sprint("set the group to ", gid), unix.SYS_SETRESGID, Int(gid), Int(gid), Int(gid))
	b.Call(fmt.Sprint("set the user to ", uid), unix.SYS_SETRESUID, Int(uid), Int(uid), Int(uid))
	b.Call("stay undumpable", unix.SYS_PRCTL, Int(unix.PR_SET_DUMPABLE), Int(0))
}
