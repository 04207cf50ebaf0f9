// Package keeper starts the keeper and talks to it.
//
// The keeper is one process for the whole node. It outlives the daemon, is the parent of every
// container process, copies output into CRI log files, and records exits. It holds no policy.
//
// Either side may be killed at any instruction. Each holds a copy of every container's streams and
// pidfd, and hands them to the other's successor, so no stream closes and no exit is missed while
// one of them lives. If both die, the streams are FIFOs that are opened again by name, and the
// processes are found again by PID and start time.
package keeper

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/oci"
	"github.com/cri-oci/cri-oci/sandbox/internal/keeper/internal/wire"
)

// Exit is how a process ended: its Code (128 plus the signal if it was killed; 255 if Unknown),
// the OOMKills in its cgroup until then, and the Time.
type Exit = wire.Exit

// Client is the daemon's side of the keeper. It is safe for concurrent use. When the keeper dies,
// the client starts another, and calls in flight go on with that one.
type Client struct {
	dir  wire.Dir
	boot string
	warn func(error)

	life    context.Context // ends at Close
	stop    context.CancelFunc
	stopped chan struct{}

	mu        sync.Mutex // guards what follows; never held across I/O or with a Process's lock
	session   *session
	replaced  chan struct{} // closed, and made anew, when session changes
	processes map[string]*Process
}

// Open connects to the keeper of dir, and starts one if there is none. A keeper that runs another
// binary is replaced in place by this one. Only one client at a time may have a folder open.
//
// The keeper is this program run as "<program> keeper <dir>", which must lead to [Main].
// Trouble that no call reports, such as a full log disk, goes to warn.
func Open(ctx context.Context, dir string, warn func(error)) (*Client, error) {
	boot, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return nil, err
	}
	if dir, err = filepath.Abs(dir); err != nil {
		return nil, err
	}
	c := &Client{
		dir: wire.Dir(dir), boot: strings.TrimSpace(string(boot)), warn: warn,
		stopped: make(chan struct{}), replaced: make(chan struct{}), processes: map[string]*Process{},
	}
	if c.session, err = c.connect(ctx); err != nil {
		c.release()
		return nil, fmt.Errorf("connect to the keeper in %s: %w", dir, err)
	}
	c.life, c.stop = context.WithCancel(context.Background())
	go c.stayConnected(c.session)
	return c, nil
}

// Close disconnects. The keeper runs on for as long as it has a live process to look after.
func (c *Client) Close() {
	c.stop()
	<-c.stopped
	c.release()
}

func (c *Client) release() {
	for _, id := range c.IDs() {
		c.drop(id)
	}
}

// IDs lists the processes that were watched and not forgotten, also by earlier daemons.
func (c *Client) IDs() []string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Collect(maps.Keys(c.processes))
}

// Process returns the process that is watched under id, or nil.
func (c *Client) Process(id string) *Process {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.processes[id]
}

// Spawn runs program as the keeper's child. It implements [oci.Parent].
func (c *Client) Spawn(ctx context.Context, program, socket *os.File) error {
	files := wire.Files{}
	defer files.Close()
	if err := errors.Join(files.Add(wire.Program, program), files.Add(wire.Socket, socket)); err != nil {
		return err
	}
	_, err := c.call(ctx, wire.Message{Op: wire.Spawn, Files: files})
	return err
}

// Run calls start, which lets a child of the keeper go, and returns that child's exit. It is for
// an exec: nothing is recorded, and nothing is asked of the keeper before the start.
func (c *Client) Run(ctx context.Context, p oci.Process, start func(context.Context) error) (Exit, error) {
	files := wire.Files{}
	defer files.Close()
	// First, since only a pidfd that was open at the exit still tells the code if the keeper dies.
	if err := addPidFD(files, p); err != nil {
		return Exit{}, err
	}
	if err := start(ctx); err != nil {
		return Exit{}, err
	}
	reply, err := c.call(ctx, wire.Message{Op: wire.Wait, PID: p.PID, Files: files})
	if err != nil {
		return Exit{}, err
	}
	return *reply.Exit, nil
}

// Forget drops the record, the streams and the FIFOs of id, in whatever state, and kills nothing.
// It also undoes a NewStdio or a Watch that failed or was cut short, and it can be repeated.
func (c *Client) Forget(ctx context.Context, id string) error {
	if err := wire.CheckID(id); err != nil {
		return err
	}
	// Before, so that it is not handed to a new keeper; after, since a new keeper may have listed it.
	c.drop(id)
	defer c.drop(id)
	_, err := c.call(ctx, wire.Message{Op: wire.Forget, ID: id})
	return err
}

func (c *Client) drop(id string) {
	c.mu.Lock()
	p := c.processes[id]
	delete(c.processes, id)
	c.mu.Unlock()
	if p != nil {
		p.closeFiles()
	}
}

// call makes a request, and makes it again to the next keeper if this one dies first.
func (c *Client) call(ctx context.Context, request wire.Message) (wire.Message, error) {
	for {
		c.mu.Lock()
		s, replaced := c.session, c.replaced
		c.mu.Unlock()
		reply, err := s.call(ctx, request)
		if !errors.Is(err, wire.ErrBroken) {
			return reply, err
		}
		select {
		case <-replaced:
		case <-c.life.Done():
			return wire.Message{}, errkind.Unavailable.Errorf("the connection to the keeper is closed")
		case <-ctx.Done():
			return wire.Message{}, fmt.Errorf("wait for a new keeper: %w", ctx.Err())
		}
	}
}

// addPidFD adds nothing if the process has been reaped, which the keeper takes to mean just that.
func addPidFD(files wire.Files, p oci.Process) error {
	pidfd, err := p.Open()
	if errors.Is(err, os.ErrProcessDone) {
		return nil
	}
	if err != nil {
		return err
	}
	defer pidfd.Close()
	return files.Add(wire.PidFD, pidfd)
}
