package keeper

import (
	"context"
	"errors"
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/oci"
	"github.com/cri-oci/cri-oci/sandbox/internal/keeper/internal/wire"
)

// Spec describes a child of the keeper whose exit must be recorded: a container's first process,
// or a pod's process 1, for which ID and Process are enough.
type Spec struct {
	ID       string
	Process  oci.Process
	Stdio    *Stdio   // from NewStdio
	Terminal *os.File // the master, if it has a terminal; the caller closes its own copy
	LogPath  string   // made, with its folders, if it is missing; empty for no log
	OOMFile  string   // the file of its cgroup that has a line "oom_kill <count>"
}

// Process is a watched process. It costs no goroutine.
type Process struct {
	client *Client
	record wire.Record // never changes

	mu     sync.Mutex // guards what follows
	files  wire.Files // copies of the keeper's, until the exit
	exit   *Exit
	onExit []func(Exit)
}

// Watch has the keeper log a process's output and record its exit, in one round trip. A process
// that has just ended is still reported. If Watch fails, the caller calls Forget.
func (c *Client) Watch(ctx context.Context, spec Spec) (*Process, error) {
	if err := wire.CheckID(spec.ID); err != nil {
		return nil, err
	}
	record := wire.Record{
		ID: spec.ID, PID: spec.Process.PID, StartTime: spec.Process.StartTime, Boot: c.boot,
		LogPath: spec.LogPath, OOMFile: spec.OOMFile,
	}
	files := wire.Files{}
	if s := spec.Stdio; s != nil {
		record.Stdin, record.StdinOnce = s.streams.Stdin, s.streams.StdinOnce
		files, s.ours = s.ours, files
	}
	if err := errors.Join(addPidFD(files, spec.Process), addTerminal(files, spec.Terminal)); err != nil {
		files.Close()
		return nil, err
	}
	// Tracked first, because the exit may overtake the reply.
	p, isNew := c.track(record, files)
	if !isNew {
		return nil, errkind.Exists.Errorf("the keeper already watches a process as %s", spec.ID)
	}
	request, err := p.describe(wire.Watch)
	if err != nil {
		return nil, err
	}
	defer request.Files.Close()
	if _, err := c.call(ctx, request); err != nil {
		return nil, err
	}
	return p, nil
}

func addTerminal(files wire.Files, master *os.File) error {
	if master == nil {
		return nil
	}
	if err := files.Add(wire.Terminal, master); err != nil {
		return err
	}
	return unix.SetNonblock(files[wire.Terminal], true)
}

// track takes files over. If the process is known, the copies that it has are kept instead.
func (c *Client) track(record wire.Record, files wire.Files) (p *Process, isNew bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if p := c.processes[record.ID]; p != nil {
		files.Close()
		return p, false
	}
	p = &Process{client: c, record: record, files: files}
	c.processes[record.ID] = p
	return p, true
}

// Exit returns the process's exit, once it has ended and its output is in the log.
func (p *Process) Exit() (exit Exit, ended bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.exit == nil {
		return Exit{}, false
	}
	return *p.exit, true
}

// OnExit calls f once, in a goroutine of its own, as soon as Exit has an answer. That may be now.
// After Forget or Close, an exit that was still to come is not reported.
func (p *Process) OnExit(f func(Exit)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.exit != nil {
		go f(*p.exit)
		return
	}
	p.onExit = append(p.onExit, f)
}

// ReopenLog has the output go to a new file at the log's path. Each line is in exactly one of the
// two. For a process that has ended it is errkind.Conflict, and makes no file.
func (p *Process) ReopenLog(ctx context.Context) error {
	_, err := p.client.call(ctx, wire.Message{Op: wire.ReopenLog, ID: p.record.ID})
	return err
}

func (p *Process) ended(exit Exit) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.exit != nil {
		return
	}
	p.exit = &exit
	p.files.Close()
	for _, f := range p.onExit {
		go f(exit)
	}
	p.onExit = nil
}

func (p *Process) closeFiles() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.files.Close()
}

// describe returns a request with all that is known of the process. The caller closes its Files.
func (p *Process) describe(op wire.Op) (wire.Message, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	record := p.record
	record.Exit = p.exit
	files, err := p.files.Copy()
	return wire.Message{Op: op, Record: &record, Files: files}, err
}

// handOver gives the process to a keeper that does not watch it yet.
func (p *Process) handOver(ctx context.Context, s *session) error {
	request, err := p.describe(wire.Adopt)
	if err != nil {
		return err
	}
	defer request.Files.Close()
	_, err = s.call(ctx, request)
	return err
}

// findAgain opens what there is of a process that has outlived both its daemon and its keeper.
func (p *Process) findAgain() error {
	if p.record.Boot != p.client.boot {
		return nil
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, role := range []wire.Role{wire.Stdin, wire.Stdout, wire.Stderr} {
		if err := openFIFO(p.files, p.client.dir, p.record.ID, role); err != nil && !errors.Is(err, os.ErrNotExist) {
			return err
		}
	}
	return addPidFD(p.files, oci.Process{PID: p.record.PID, StartTime: p.record.StartTime})
}
