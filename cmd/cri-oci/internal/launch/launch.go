// Package launch connects a process of a container to whoever ran the command.
//
// A detached process gets the command's own standard streams, or a terminal
// whose master goes to the caller over a socket. A process in the foreground
// never sees the command's streams: the command copies to and from pipes or a
// terminal, passes signals on, and ends with the process's status.
package launch

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"strconv"

	"github.com/spf13/pflag"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/atomicfile"
	"github.com/cri-oci/cri-oci/oci"
)

// Options are the flags that create, run and exec share.
type Options struct {
	ConsoleSocket string
	PIDFDSocket   string
	PIDFile       string
	PreserveFDs   uint16
	Detach        bool
}

// AddFlags declares all of the options but Detach.
func (o *Options) AddFlags(flags *pflag.FlagSet) {
	flags.StringVar(&o.ConsoleSocket, "console-socket", "", "send the master of the process's terminal to the socket at this `path`")
	flags.StringVar(&o.PIDFDSocket, "pidfd-socket", "", "send a pidfd of the process to the socket at this `path`")
	flags.StringVar(&o.PIDFile, "pid-file", "", "write the process's ID to this `path`")
	flags.Uint16Var(&o.PreserveFDs, "preserve-fds", 0, "pass on this `many` descriptors after the standard streams and LISTEN_FDS")
}

// A Launch is the caller's side of one process. Use it in this order: Prepare,
// make the process with Stdio, Announce, start it, Wait unless detached, Close.
type Launch struct {
	// Stdio is what the process is to be made with.
	Stdio oci.Stdio

	options        Options
	console, pidfd *net.UnixConn
	signals        *forwarder
	relay          *relay // nil when detached
	process        oci.Process
}

// Prepare does all that can fail before the process exists. The process also
// gets the first listeners descriptors, before the preserved ones. The context
// that it returns ends if the command is interrupted before Wait.
func Prepare(ctx context.Context, o Options, terminal bool, listeners int) (*Launch, context.Context, error) {
	switch handOver := o.Detach && terminal; {
	case handOver && o.ConsoleSocket == "":
		return nil, nil, errors.New("a detached process with a terminal needs --console-socket; or set process.terminal to false")
	case !handOver && o.ConsoleSocket != "":
		return nil, nil, errors.New("--console-socket needs a detached process with a terminal")
	}
	l := &Launch{options: o}
	l.signals, ctx = catchSignals(ctx, !o.Detach)
	if err := l.open(terminal, listeners); err != nil {
		l.Close()
		return nil, nil, err
	}
	return l, ctx, nil
}

func (l *Launch) open(terminal bool, listeners int) (err error) {
	if l.Stdio.Extra, err = inherited(listeners + int(l.options.PreserveFDs)); err != nil {
		return err
	}
	if l.console, err = dial(l.options.ConsoleSocket); err != nil {
		return fmt.Errorf("--console-socket: %w", err)
	}
	if l.pidfd, err = dial(l.options.PIDFDSocket); err != nil {
		return fmt.Errorf("--pidfd-socket: %w", err)
	}
	if !l.options.Detach {
		l.relay = &relay{}
	}
	switch {
	case terminal:
	case l.options.Detach:
		l.Stdio.Stdin, l.Stdio.Stdout, l.Stdio.Stderr = unlessNull(os.Stdin), unlessNull(os.Stdout), unlessNull(os.Stderr)
	default:
		return l.relay.openPipes(&l.Stdio)
	}
	return nil
}

// Announce tells the caller of a process that has not been started yet. It takes
// over master, which is nil unless the process has a terminal.
func (l *Launch) Announce(process oci.Process, master *os.File) error {
	l.process = process
	if err := l.connect(master); err != nil {
		return err
	}
	if l.pidfd != nil {
		pidfd, err := process.Open()
		if err == nil {
			err = send(l.pidfd, "standard", pidfd)
		}
		if err != nil {
			return fmt.Errorf("--pidfd-socket: %w", err)
		}
	}
	if l.options.PIDFile != "" {
		if err := atomicfile.Write(l.options.PIDFile, []byte(strconv.Itoa(process.PID)), 0o644); err != nil {
			return fmt.Errorf("--pid-file: %w", err)
		}
	}
	return nil
}

func (l *Launch) connect(master *os.File) error {
	switch {
	case l.relay != nil:
		return l.relay.start(master)
	case master != nil:
		if err := send(l.console, "/dev/ptmx", master); err != nil {
			return fmt.Errorf("--console-socket: %w", err)
		}
	}
	return nil
}

// Retract removes the PID file of a process that could not be started.
func (l *Launch) Retract() {
	if l.options.PIDFile != "" && l.process.PID != 0 {
		_ = os.Remove(l.options.PIDFile) // Announce may not have got that far.
	}
}

// Wait passes signals to a process in the foreground until it ends, and returns
// its status as a shell would. Orphans that this process adopts are reaped too.
func (l *Launch) Wait() (int, error) {
	l.signals.forwardTo(l.process, l.relay.resize)
	for {
		var status unix.WaitStatus
		switch pid, err := unix.Wait4(-1, &status, 0, nil); {
		case errors.Is(err, unix.EINTR):
		case err != nil:
			return 0, fmt.Errorf("wait for process %d: %w", l.process.PID, err)
		case pid == l.process.PID:
			l.relay.finish()
			return shellStatus(status), nil
		}
	}
}

// Close releases the sockets and gives the command's terminal its mode back.
func (l *Launch) Close() {
	for _, conn := range []*net.UnixConn{l.console, l.pidfd} {
		if conn != nil {
			_ = conn.Close() // All that was sent has been queued.
		}
	}
	if l.relay != nil {
		l.relay.finish()
	}
}

func shellStatus(status unix.WaitStatus) int {
	if status.Signaled() {
		return 128 + int(status.Signal())
	}
	return status.ExitStatus()
}
