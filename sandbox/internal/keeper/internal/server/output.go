package server

import (
	"errors"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/sandbox/internal/keeper/internal/crilog"
	"github.com/cri-oci/cri-oci/sandbox/internal/keeper/internal/wire"
)

const (
	readSize = wire.MaxFrame
	turnSize = 1 << 20 // what one stream may copy before it queues up again
)

var readBuffers = sync.Pool{New: func() any { return new([readSize]byte) }}

// output is a stream that a process writes to.
type output struct {
	role  wire.Role
	frame wire.FrameKind
	lines crilog.Stream // guarded by the turn
	ready *registration // guarded by the process's mu
}

var outputKinds = []output{
	{role: wire.Stdout, frame: wire.StdoutFrame, lines: crilog.Stream{Name: "stdout"}},
	{role: wire.Stderr, frame: wire.StderrFrame, lines: crilog.Stream{Name: "stderr"}},
	{role: wire.Terminal, frame: wire.StdoutFrame, lines: crilog.Stream{Name: "stdout", TrimCR: true}},
}

// watchOutputs is called with mu held.
func (p *process) watchOutputs() (err error) {
	for _, o := range outputKinds {
		if fd, ok := p.files[o.role]; ok {
			if o.ready, err = p.keeper.poller.add(fd, readable, func() { p.serve(&o) }); err != nil {
				return err
			}
			p.outputs = append(p.outputs, &o)
		}
	}
	return nil
}

// serve gives a stream that is ready one turn.
func (p *process) serve(o *output) {
	p.takeTurn()
	defer p.endTurn()
	if open := p.copy(o, turnSize); !open {
		// The descriptor stays open: to close a terminal's master is to hang up on the process.
		p.reportLog(p.log.Finish(&o.lines, time.Now()))
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	o.ready.rearm()
}

// copy passes on what o has now, up to about limit, and reports whether more may come.
func (p *process) copy(o *output, limit int) (open bool) {
	buf := readBuffers.Get().(*[readSize]byte)
	defer readBuffers.Put(buf)
	for limit > 0 {
		n, viewers, err := p.read(o, buf[:])
		if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EINTR) {
			return true
		}
		if n <= 0 { // the end of a pipe, or EIO from a terminal that all have closed
			return false
		}
		p.reportLog(p.log.Write(&o.lines, buf[:n], time.Now()))
		for _, v := range viewers {
			if !v.show(o.frame, buf[:n]) {
				p.detach(v)
			}
		}
		limit -= n
	}
	return true
}

// read does not block. It also returns the clients that were attached at that moment.
func (p *process) read(o *output, buf []byte) (int, []*viewer, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	fd, ok := p.files[o.role]
	if !ok {
		return 0, nil, nil
	}
	n, err := unix.Read(fd, buf)
	return n, p.viewers, err
}

// drain copies all that the process wrote before it ended. It does not wait for the end of a
// stream, which a child in the background may hold open, and write to, for ever.
func (p *process) drain() {
	p.takeTurn()
	defer p.endTurn()
	for _, o := range p.outputs {
		p.copy(o, p.queued(o))
	}
	p.mu.Lock()
	viewers := p.closeStreams()
	p.mu.Unlock()
	p.closeLog()
	for _, v := range viewers {
		v.show(wire.EndFrame, nil)
		v.close()
	}
}

// queued returns no less than the number of bytes that wait in o.
func (p *process) queued(o *output) int {
	p.mu.Lock()
	defer p.mu.Unlock()
	fd, ok := p.files[o.role]
	if !ok {
		return 0
	}
	n, err := unix.IoctlGetInt(fd, unix.TIOCINQ)
	if err != nil || o.role == wire.Terminal { // a terminal counts only the first of its buffers
		return turnSize
	}
	return n
}

// closeStreams is called with mu held. It leaves the viewers to the caller.
func (p *process) closeStreams() []*viewer {
	for _, o := range p.outputs {
		o.ready.cancel()
	}
	for _, role := range []wire.Role{wire.Stdin, wire.Stdout, wire.Stderr, wire.Terminal} {
		p.files.Drop(role)
	}
	viewers := p.viewers
	p.viewers, p.silent = nil, true
	return viewers
}
