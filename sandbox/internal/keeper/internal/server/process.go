package server

import (
	"fmt"
	"sync"
	"time"

	"github.com/cri-oci/cri-oci/sandbox/internal/keeper/internal/crilog"
	"github.com/cri-oci/cri-oci/sandbox/internal/keeper/internal/wire"
)

// process is a container's first process, or a pod's process 1.
type process struct {
	keeper *keeper

	// turn is the right to use the log, and guards the fields up to mu. Its holder may hang.
	turn       chan struct{}
	log        crilog.File
	logFailing bool
	outputs    []*output // fixed once it is watched

	mu        sync.Mutex  // guards what follows; its holder does not block
	record    wire.Record // only its Exit changes
	files     wire.Files
	watched   bool          // this keeper waits for its exit, or has done so
	ending    *registration // of its pidfd
	alarm     *oomAlarm
	silent    bool // no more output will come
	viewers   []*viewer
	unsaved   bool // its exit is not on disk
	forgotten bool
}

// add enters a process that is not watched yet.
func (k *keeper) add(record wire.Record) *process {
	p := &process{
		keeper: k, record: record, silent: true,
		turn: make(chan struct{}, 1), log: crilog.File{Path: record.LogPath},
	}
	k.processes.add(p)
	return p
}

func (p *process) takeTurn() { p.turn <- struct{}{} }
func (p *process) endTurn()  { <-p.turn }

func (p *process) takeTurnBefore(deadline time.Time) bool {
	select {
	case p.turn <- struct{}{}:
		return true
	case <-time.After(time.Until(deadline)):
		return false
	}
}

// watch takes files over, and starts to copy output and to wait for the exit. With no pidfd among
// them, the process has been reaped already: by this keeper if it is ours.
func (p *process) watch(files wire.Files, ours bool) (err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.files, p.watched, p.silent = files, true, false
	p.keeper.children.expect(p.record.PID, files)
	p.keeper.ooms.open(p.record.OOMFile)
	p.alarm = newOOMAlarm(p.record.OOMFile)
	if err := p.watchOutputs(); err != nil {
		return err
	}
	if pidfd, ok := files[wire.PidFD]; ok {
		p.ending, err = p.keeper.poller.add(pidfd, readable, func() { p.finish(true) })
		return err
	}
	go p.finish(ours)
	return nil
}

// finish handles the exit, in the order that lets a reader of the exit rely on the rest:
// reap, read the OOM count, drain the output, save, publish.
func (p *process) finish(mayBeOurs bool) {
	p.mu.Lock()
	files, _ := p.files.Copy() // without the pidfd, only the exit of our own child can be learned
	alarm := p.alarm
	p.mu.Unlock()
	exit := p.keeper.children.exitOf(p.record.PID, files, mayBeOurs)
	files.Close()
	exit.OOMKills = p.keeper.ooms.close(p.record.OOMFile, exit.Code)
	if exit.OOMKills == 0 && alarm.explains(exit.Code) {
		exit.OOMKills = 1
	}

	// A log that hangs must not keep the container from being seen to stop.
	late := time.AfterFunc(logTimeout, func() { p.conclude(exit) })
	p.drain()
	late.Stop()
	p.conclude(exit)
}

// conclude saves and publishes the exit, unless that has been done.
func (p *process) conclude(exit wire.Exit) {
	p.mu.Lock()
	if p.record.Exit != nil || p.forgotten {
		p.mu.Unlock()
		return
	}
	p.stopWaiting()
	p.record.Exit = &exit
	record := p.record
	err := appendRecord(p.keeper.dir, record)
	p.unsaved = err != nil
	p.mu.Unlock()

	if err != nil {
		p.keeper.notice(fmt.Errorf("save the exit of %s: %w", record.ID, err))
	}
	p.keeper.publish(record)
}

// abandon lets go of all but the log, which only a holder of the turn may close.
func (p *process) abandon() {
	p.mu.Lock()
	if p.record.Exit == nil {
		p.stopWaiting()
		p.keeper.ooms.close(p.record.OOMFile, wire.UnknownCode)
	}
	p.forgotten = true
	viewers := p.closeStreams()
	p.files.Close() // any in a role that this keeper has no use for
	p.mu.Unlock()
	for _, v := range viewers {
		v.close()
	}
}

// stopWaiting is called once, with mu held.
func (p *process) stopWaiting() {
	if p.watched {
		p.ending.cancel()
		p.alarm.close()
		p.files.Drop(wire.PidFD)
		p.keeper.children.release(p.record.PID)
	}
}

func (p *process) closeStdin() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.files.Drop(wire.Stdin)
}

func (p *process) isWatched() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.watched || p.record.Exit != nil
}

func (p *process) needsKeeper() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.watched && p.record.Exit == nil || p.unsaved
}

// state describes the process to a new daemon. The caller closes the files.
func (p *process) state() wire.Message {
	p.mu.Lock()
	defer p.mu.Unlock()
	record := p.record
	files, err := p.files.Copy()
	return wire.Message{Op: wire.State, Record: &record, Files: files, Error: wire.NewError(err)}
}
