package stub

import "golang.org/x/sys/unix"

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

// ReleaseCalls are the system calls that [Batch.AwaitRelease] makes.
var ReleaseCalls = []int{unix.SYS_WRITE, unix.SYS_ACCEPT4, unix.SYS_CLOSE}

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
	b.calls[read.index].skipIfZero = uint16(callSize)
	// Only a call that returns 0 can skip, and end of file is what must not go on.
	jump := b.Call("go on", unix.SYS_FCNTL, socket, Int(unix.F_SETFD), Int(unix.FD_CLOEXEC))
	b.calls[jump.index].skipIfZero = uint16(callSize)
	b.exit()
}
