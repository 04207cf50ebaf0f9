package server

import (
	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/sandbox/internal/keeper/internal/wire"
)

// call is a request and the way back.
type call struct {
	wire.Message
	conn *wire.Conn
}

func (c *call) reply(err error) {
	send(c.conn, wire.Message{Op: wire.Reply, Seq: c.Seq, Error: wire.NewError(err)})
}

// takeFiles keeps the request's files from being closed when handle returns.
func (c *call) takeFiles() wire.Files {
	files := c.Files
	c.Files = nil
	return files
}

// handle makes a request's change to the keeper's state before it returns, so requests take effect
// in order. Whatever may block comes after that, in a goroutine that also replies.
func (k *keeper) handle(c *call) {
	defer func() { c.Files.Close() }()
	if c.Error != nil {
		c.reply(c.Error)
		return
	}
	switch c.Op {
	case wire.Spawn:
		c.reply(k.children.spawn(c.Files))
	case wire.Watch:
		k.watch(c)
	case wire.Adopt:
		c.reply(k.adopt(*c.Record, c.takeFiles()))
	case wire.Wait:
		k.wait(c)
	case wire.Forget:
		c.reply(k.forget(c.ID))
	case wire.Upgrade:
		c.reply(k.upgrade(c.Files))
	case wire.ReopenLog, wire.Attach, wire.CloseStdin:
		k.handleStreams(c)
	default:
		c.reply(errkind.Unsupported.Errorf("the keeper knows no request %q", c.Op))
	}
}

func (k *keeper) handleStreams(c *call) {
	p := k.processes.find(c.ID)
	switch {
	case p == nil:
		c.reply(errkind.NotFound.Errorf("the keeper has no process %s", c.ID))
	case c.Op == wire.ReopenLog:
		go func() { c.reply(p.reopenLog()) }()
	case c.Op == wire.Attach:
		c.reply(p.attach(c.Files))
	default:
		p.closeStdin()
		c.reply(nil)
	}
}

func (k *keeper) watch(c *call) {
	if p := k.processes.find(c.Record.ID); p != nil {
		// A repeat, for a process that this keeper has just adopted. The last may not have made the log.
		go func() {
			p.takeTurn()
			defer p.endTurn()
			c.reply(p.createLog())
		}()
		return
	}
	if err := createRecord(k.dir, *c.Record); err != nil {
		c.reply(err)
		return
	}
	p := k.add(*c.Record)
	p.takeTurn() // ahead of any output or exit
	err := p.watch(c.takeFiles(), true)
	go func() {
		if err == nil {
			err = p.createLog()
		}
		p.endTurn()
		c.reply(err)
	}()
}

// adopt takes on a process that an earlier keeper started. It works on a full disk.
func (k *keeper) adopt(record wire.Record, files wire.Files) error {
	exit := record.Exit
	record.Exit = nil
	p := k.processes.find(record.ID)
	if p == nil {
		if err := createRecord(k.dir, record); err != nil {
			k.notice(err)
		}
		p = k.add(record)
	}
	if exit != nil || p.isWatched() {
		files.Close()
		if exit != nil { // the earlier keeper published it, but could not save it
			p.conclude(*exit)
		}
		return nil
	}
	p.takeTurn()
	go func() {
		defer p.endTurn()
		p.reportLog(p.log.Repair())
	}()
	return p.watch(files, false)
}

func (k *keeper) wait(c *call) {
	pid, files := c.PID, c.takeFiles()
	k.children.expect(pid, files)
	answer := func() {
		exit := k.children.exitOf(pid, files, true)
		send(c.conn, wire.Message{Op: wire.Reply, Seq: c.Seq, Exit: &exit})
		k.children.release(pid)
		files.Close()
	}
	pidfd, ok := files[wire.PidFD]
	if !ok {
		answer()
	} else if err := k.poller.once(pidfd, answer); err != nil {
		k.children.release(pid)
		files.Close()
		c.reply(err)
	}
}

func (k *keeper) forget(id string) error {
	if err := wire.CheckID(id); err != nil {
		return err
	}
	if p := k.processes.remove(id); p != nil {
		p.abandon()
		go func() {
			p.takeTurn()
			p.closeLog()
			p.endTurn()
			k.processes.release(p)
		}()
	}
	return removeFiles(k.dir, id)
}
