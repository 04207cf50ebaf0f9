package keeper

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/sandbox/internal/keeper/internal/wire"
)

const (
	connectTimeout = time.Minute
	maxFalseStarts = 20 // keepers in a row that die before they have been brought up to date
)

// stayConnected replaces each session that breaks, until the client is closed.
func (c *Client) stayConnected(s *session) {
	defer close(c.stopped)
	for {
		select {
		case <-c.life.Done():
			s.close()
			return
		case <-s.broken:
		}
		c.warn(errors.New("the keeper went away; starting another"))
		if s = c.reconnect(); s == nil {
			return
		}
		c.mu.Lock()
		close(c.replaced)
		c.session, c.replaced = s, make(chan struct{})
		c.mu.Unlock()
	}
}

// reconnect returns nil only if the client is closed.
func (c *Client) reconnect() *session {
	for {
		s, err := c.connect(c.life)
		if err == nil || c.life.Err() != nil {
			return s
		}
		c.warn(fmt.Errorf("connect to the keeper: %w", err))
		pause(c.life, time.Second)
	}
}

// connect returns a session with a keeper that runs this binary and watches all that is alive.
func (c *Client) connect(ctx context.Context) (*session, error) {
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	for attempt := range maxFalseStarts {
		pause(ctx, time.Duration(attempt)*10*time.Millisecond)
		conn, err := dial(ctx, c.dir)
		if err != nil {
			return nil, err
		}
		stop := context.AfterFunc(ctx, conn.Close)
		s, err := c.greet(ctx, conn)
		if stop() && err == nil {
			return s, nil
		}
		conn.Close()
		if ctx.Err() != nil {
			return nil, fmt.Errorf("it does not answer: %w", ctx.Err())
		}
		if !errors.Is(err, wire.ErrBroken) {
			return nil, err
		}
	}
	return nil, errkind.Unavailable.Errorf("it keeps dying; see %s", crashLog(c.dir))
}

// greet learns what the keeper knows, and tells it what it lacks.
func (c *Client) greet(ctx context.Context, conn *wire.Conn) (*session, error) {
	hello, err := conn.Receive()
	switch {
	case err != nil:
		return nil, err
	case hello.Version > wire.Version:
		return nil, errkind.Unsupported.Errorf("it speaks protocol version %d, and this cri-oci only knows %d", hello.Version, wire.Version)
	case hello.Error != nil:
		return nil, hello.Error
	}
	settled, err := c.receiveStates(conn)
	if err != nil {
		return nil, err
	}
	s := newSession(conn, c.handleEvent)
	if err := c.upgrade(ctx, s, hello); err != nil {
		return nil, err
	}
	for _, id := range c.IDs() {
		if p := c.Process(id); p != nil && !settled[id] {
			if err := p.handOver(ctx, s); err != nil {
				return nil, err
			}
		}
	}
	return s, nil
}

// receiveStates returns the IDs that the keeper needs no help with: those that it watches, and
// those whose exit it has.
func (c *Client) receiveStates(conn *wire.Conn) (map[string]bool, error) {
	settled := map[string]bool{}
	for {
		m, err := conn.Receive()
		switch {
		case err != nil:
			return nil, err
		case m.Op == wire.Synced:
			return settled, nil
		case m.Op != wire.State:
			c.handleEvent(m)
			continue
		case m.Error != nil:
			return nil, m.Error
		}
		if m.Record.Exit != nil || len(m.Files) > 0 {
			settled[m.Record.ID] = true
		}
		p, isNew := c.track(*m.Record, m.Files)
		if m.Record.Exit != nil {
			p.ended(*m.Record.Exit)
		} else if isNew && len(m.Files) == 0 {
			if err := p.findAgain(); err != nil {
				c.drop(m.Record.ID)
				return nil, err
			}
		}
	}
}

func (c *Client) handleEvent(m wire.Message) {
	if m.Op == wire.Notice && m.Error != nil {
		c.warn(m.Error)
	}
	if m.Op == wire.State && m.Record.Exit != nil {
		if p := c.Process(m.Record.ID); p != nil && p.record.PID == m.Record.PID {
			p.ended(*m.Record.Exit)
		}
	}
}

// upgrade makes the keeper run this binary. Success closes the connection, so it shows as
// wire.ErrBroken. A keeper that cannot upgrade just now is good enough, if it speaks our version.
func (c *Client) upgrade(ctx context.Context, s *session, hello wire.Message) error {
	ours, err := wire.Binary()
	if err != nil || ours == hello.Binary {
		return err
	}
	program, err := os.Open(wire.OwnProgram)
	if err != nil {
		return err
	}
	defer program.Close()
	_, err = s.call(ctx, wire.Message{Op: wire.Upgrade, Files: wire.Files{wire.Program: int(program.Fd())}})
	if errors.Is(err, wire.ErrBroken) || hello.Version != wire.Version {
		return err
	}
	c.warn(fmt.Errorf("the keeper runs the earlier binary until the daemon next starts: %w", err))
	return nil
}

func pause(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}
