package launch

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/oci"
)

// A forwarder decides what a signal to the command means. At first a request
// to end interrupts the set-up, which then undoes itself. Once the process
// runs, every signal is the process's.
type forwarder struct {
	mu      sync.Mutex // guards the rest
	deliver func(syscall.Signal)
	early   []syscall.Signal
}

func catchSignals(ctx context.Context, all bool) (*forwarder, context.Context) {
	ctx, interrupt := context.WithCancelCause(ctx)
	f, caught := &forwarder{}, make(chan os.Signal, 256)
	signal.Notify(caught, unix.SIGINT, unix.SIGTERM, unix.SIGHUP)
	go func() {
		if all {
			signal.Notify(caught) // This takes a switch of threads for each signal, so it runs beside the set-up.
		}
		for s := range caught {
			f.handle(s.(syscall.Signal), interrupt)
		}
	}()
	return f, ctx
}

func (f *forwarder) handle(s syscall.Signal, interrupt context.CancelCauseFunc) {
	if s == unix.SIGCHLD || s == unix.SIGURG || s == unix.SIGPIPE {
		return // These are about this process.
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.deliver != nil {
		f.deliver(s)
		return
	}
	f.early = append(f.early, s)
	if s == unix.SIGINT || s == unix.SIGTERM || s == unix.SIGHUP {
		interrupt(fmt.Errorf("interrupted by %s", unix.SignalName(s)))
	}
}

// forwardTo sends process all signals from now on, and those that came too late
// to stop the set-up. SIGWINCH is also passed to resize.
func (f *forwarder) forwardTo(process oci.Process, resize func() bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.deliver = func(s syscall.Signal) {
		if s != unix.SIGWINCH || !resize() {
			_ = process.Signal(s) // It may just have ended, which Wait reports.
		}
	}
	for _, s := range f.early {
		f.deliver(s)
	}
}
