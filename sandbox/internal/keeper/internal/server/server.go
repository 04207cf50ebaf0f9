// Package server is the keeper's process.
//
// An idle container costs it no goroutine and no buffer: one poller watches every descriptor, and
// starts a goroutine for each that is ready. Only such goroutines touch a log file, each during its
// container's turn, so a file that hangs holds up nothing else.
//
// Locks are taken in this order: a process's turn, its mu, then the mu of children or of the
// poller. The keeper's own mu is held with none of them.
package server

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/cri-oci/cri-oci/sandbox/internal/keeper/internal/wire"
)

const (
	firstVisitTimeout = 10 * time.Second
	maxHeldNotices    = 32
)

type keeper struct {
	dir       wire.Dir
	binary    string
	listener  *net.UnixListener
	poller    *poller
	children  *children
	processes *table
	ooms      oomLedger

	mu       sync.Mutex // guards what follows
	daemon   *wire.Conn // nil while there is none
	notices  []error    // for the next daemon
	starting bool       // the daemon that started it, or asked for the upgrade, has yet to connect
	retired  bool
}

func newKeeper(dir wire.Dir, listener *net.UnixListener) *keeper {
	return &keeper{dir: dir, listener: listener, processes: newTable(), starting: true}
}

// Run serves one daemon after another, until there is neither a daemon nor a live process.
func Run(dir wire.Dir) error {
	listener, err := inheritSocket()
	if err != nil {
		return err
	}
	k := newKeeper(dir, listener)
	if err := k.start(); err != nil {
		return k.refuse(err)
	}
	time.AfterFunc(firstVisitTimeout, func() {
		k.mu.Lock()
		k.starting = false
		k.mu.Unlock()
		k.retireIfIdle()
	})
	for {
		socket, err := listener.AcceptUnix()
		if errors.Is(err, net.ErrClosed) {
			return nil
		}
		if err != nil { // out of descriptors, which is no reason to leave the containers
			time.Sleep(100 * time.Millisecond)
			continue
		}
		// One at a time, so all that a dead daemon asked for is known before the next is told.
		k.serve(wire.NewConn(socket))
		k.retireIfIdle()
	}
}

func (k *keeper) start() (err error) {
	if k.binary, err = wire.Binary(); err != nil {
		return err
	}
	if k.poller, err = newPoller(); err != nil {
		return err
	}
	before, err := receiveHandover()
	if err != nil {
		return err
	}
	if err := settleIn(); err != nil {
		return err
	}
	if before != nil {
		k.children = newChildren(before.Reaped)
		k.resume(before)
		return nil
	}
	closeStrays()
	k.children = newChildren(nil)
	records, err := loadRecords(k.dir, k.notice)
	for _, record := range records {
		k.add(record) // the daemon hands over the live ones
	}
	return err
}

// refuse tells the daemon why this keeper cannot work.
func (k *keeper) refuse(reason error) error {
	_ = k.listener.SetDeadline(time.Now().Add(firstVisitTimeout))
	if socket, err := k.listener.AcceptUnix(); err == nil {
		hello := wire.Message{Op: wire.Hello, Version: wire.Version, Error: wire.NewError(reason)}
		_ = wire.NewConn(socket).Send(context.Background(), hello)
	}
	return reason
}

func (k *keeper) serve(conn *wire.Conn) {
	defer conn.Close()
	send(conn, wire.Message{Op: wire.Hello, Version: wire.Version, Binary: k.binary})
	// Exits are published from here on, so none falls between the states and the events.
	k.mu.Lock()
	if k.retired {
		k.mu.Unlock()
		return
	}
	notices := k.notices
	k.daemon, k.notices, k.starting = conn, nil, false
	k.mu.Unlock()
	defer func() {
		k.mu.Lock()
		defer k.mu.Unlock()
		k.daemon = nil
	}()

	for _, p := range k.processes.list() {
		state := p.state()
		send(conn, state)
		state.Files.Close()
	}
	for _, err := range notices {
		send(conn, wire.Message{Op: wire.Notice, Error: wire.NewError(err)})
	}
	send(conn, wire.Message{Op: wire.Synced})
	for {
		request, err := conn.Receive()
		if err != nil {
			return
		}
		k.handle(&call{request, conn})
	}
}

// send ends the connection if m cannot be sent. The daemon then connects again and misses nothing.
func send(conn *wire.Conn, m wire.Message) {
	if err := conn.Send(context.Background(), m); err != nil && !errors.Is(err, wire.ErrBroken) {
		conn.Close()
	}
}

// publish tells the daemon of an exit. If there is none, the next one learns of it on connecting.
func (k *keeper) publish(record wire.Record) {
	k.mu.Lock()
	daemon := k.daemon
	k.mu.Unlock()
	if daemon != nil {
		send(daemon, wire.Message{Op: wire.State, Record: &record})
	}
	k.retireIfIdle()
}

// notice puts err in the daemon's log, and does not wait for that.
func (k *keeper) notice(err error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.daemon != nil {
		go send(k.daemon, wire.Message{Op: wire.Notice, Error: wire.NewError(err)})
	} else if len(k.notices) < maxHeldNotices {
		k.notices = append(k.notices, fmt.Errorf("at %s: %w", time.Now().UTC().Format(time.RFC3339), err))
	}
}

// retireIfIdle ends Run if the records say all that this keeper knows, and nobody is asking.
func (k *keeper) retireIfIdle() {
	k.mu.Lock()
	attended := k.daemon != nil || k.starting
	k.mu.Unlock()
	if attended || slices.ContainsFunc(k.processes.list(), (*process).needsKeeper) {
		return
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.daemon == nil {
		k.retired = true
		_ = k.listener.Close()
	}
}
