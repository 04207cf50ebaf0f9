package stub

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// SpawnFunc executes program with socket as descriptor 3 and /dev/null as the standard streams.
type SpawnFunc func(ctx context.Context, program, socket *os.File) error

// Nursery forks stubs from an idle one, which it starts when it is first needed, and again
// whenever it has died. It is safe for concurrent use.
type Nursery struct {
	Spawn SpawnFunc // nil makes stubs children of this process

	mu      sync.Mutex // guards idle and stopped, and gives each fork its turn
	idle    *conn
	stopped chan struct{} // closed when idle is

	reaping sync.WaitGroup // idle stubs that are children of this process
}

// forkTimeout bounds a fork, which is not cancelled with its request: the idle stub serves all.
const forkTimeout = time.Minute

// Warm starts the idle stub in the background, if there is none. A failure is the next fork's to find.
func (n *Nursery) Warm(ctx context.Context) {
	if !n.mu.TryLock() {
		return // it is at work
	}
	if n.idle != nil {
		n.mu.Unlock()
		return
	}
	go func() {
		defer n.mu.Unlock()
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), forkTimeout)
		defer cancel()
		_ = n.start(ctx)
	}()
}

// Fork returns a new stub. The flags are those of clone(2) for new namespaces.
// If cgroup is not nil, it is the cgroup v2 folder in which the stub is born.
func (n *Nursery) Fork(ctx context.Context, flags int, cgroup *os.File) (*Stub, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), forkTimeout)
	defer cancel()
	n.mu.Lock()
	defer n.mu.Unlock()
	for {
		fresh := n.idle == nil
		if fresh {
			if err := n.start(ctx); err != nil {
				return nil, fmt.Errorf("start the stub: %w", err)
			}
		}
		s, err := n.fork(ctx, flags, cgroup)
		if err == nil {
			return s, nil
		}
		n.stop()
		if fresh || !errors.Is(err, ErrGone) {
			return nil, err
		}
	}
}

func (n *Nursery) fork(ctx context.Context, flags int, cgroup *os.File) (*Stub, error) {
	ours, theirs, err := newPair()
	if err != nil {
		return nil, err
	}
	defer theirs.Close()
	var b Batch
	closeImports := func() { b.Call("close descriptors", unix.SYS_CLOSE_RANGE, Int(firstSocket+1), Int(-1), Int(0)) }
	childSocket := b.Import(theirs)
	if cgroup != nil {
		flags |= unix.CLONE_INTO_CGROUP
	}
	args, cgroupField := b.cloneArgs(Int(flags|unix.CLONE_PARENT), 0)
	if cgroup != nil {
		b.Call("name the cgroup", unix.SYS_DUP, b.Import(cgroup)).storeIn(cgroupField)
	}
	b.fork("fork a stub", args, func(clone Step) {
		closeImports()
		clone.storeIn(b.answer())
	})
	b.Call("take over the new socket", unix.SYS_DUP3, childSocket, socket, Int(unix.O_CLOEXEC))
	closeImports()

	s := &Stub{conn: ours}
	outcome, err := n.idle.exchange(ctx, &b)
	if err == nil {
		err = s.track(outcome.Value)
	}
	if err != nil {
		s.Detach()
		return nil, err
	}
	return s, nil
}

func (n *Nursery) start(ctx context.Context) error {
	program, err := newProgram()
	if err != nil {
		return err
	}
	defer program.Close()
	ours, theirs, err := newPair()
	if err != nil {
		return err
	}
	n.idle, n.stopped = ours, make(chan struct{})
	spawn := n.Spawn
	if spawn == nil {
		spawn = n.spawnHere
	}
	if err = errors.Join(spawn(ctx, program, theirs), theirs.Close()); err == nil {
		_, err = n.idle.exchange(ctx, cleanSlate())
	}
	if err != nil {
		n.stop()
	}
	return err
}

// cleanSlate resets what a process inherits by accident from whoever started the runtime.
func cleanSlate() *Batch {
	const signals, maskSize, timerSlack = 64, 8, 50 * time.Microsecond
	var b Batch
	b.Call("become undumpable", unix.SYS_PRCTL, Int(unix.PR_SET_DUMPABLE), Int(0))
	b.Call("set the name", unix.SYS_PRCTL, Int(unix.PR_SET_NAME), b.String(Name))
	b.Call("close inherited descriptors", unix.SYS_CLOSE_RANGE, Int(firstSocket+1), Int(-1), Int(0))
	b.Call("leave the working directory", unix.SYS_CHDIR, b.String("/"))
	b.Call("reset the umask", unix.SYS_UMASK, Int(0o022))
	b.Call("reset the timer slack", unix.SYS_PRCTL, Int(unix.PR_SET_TIMERSLACK), Int(timerSlack))
	zeros := b.Words(0, 0, 0, 0)
	for signal := 1; signal <= signals; signal++ {
		if signal != int(unix.SIGKILL) && signal != int(unix.SIGSTOP) {
			b.Call("reset a signal", unix.SYS_RT_SIGACTION, Int(signal), zeros, Int(0), Int(maskSize))
		}
	}
	b.Call("unblock signals", unix.SYS_RT_SIGPROCMASK, Int(unix.SIG_SETMASK), zeros, Int(0), Int(maskSize))
	everyCPU := bytes.Repeat([]byte{0xff}, 1024)
	b.Call("reset the CPU affinity", unix.SYS_SCHED_SETAFFINITY, Int(0), Int(len(everyCPU)), b.Data(everyCPU))
	b.answer()
	return &b
}

func (n *Nursery) stop() {
	if n.idle != nil {
		closeAll(n.idle.file)
		close(n.stopped)
		n.idle = nil
	}
}

// Close ends the idle stub. The others are not affected.
func (n *Nursery) Close() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.stop()
	n.reaping.Wait() // or a command that exits at once would leave a zombie to whoever adopts it
}

// spawnHere makes the idle stub a child of this process, and reaps it once it is stopped.
func (n *Nursery) spawnHere(_ context.Context, program, socket *os.File) error {
	null, err := os.OpenFile(os.DevNull, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer null.Close()
	started, stopped := make(chan error), n.stopped
	n.reaping.Go(func() {
		// A parent-death signal is sent when the forking thread ends, so keep this one
		// from being picked for work that throws its thread away.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		files := []uintptr{null.Fd(), null.Fd(), null.Fd(), socket.Fd(), program.Fd()}
		pid, err := syscall.ForkExec(fmt.Sprint("/proc/self/fd/", len(files)-1), []string{Name},
			&syscall.ProcAttr{Files: files, Sys: &syscall.SysProcAttr{Setsid: true}})
		started <- err
		if err == nil {
			<-stopped                           // A thread that waited in the kernel would keep a core from other goroutines at first.
			_, _ = unix.Wait4(pid, nil, 0, nil) // its status says nothing that a fork has not
		}
	})
	return <-started
}
