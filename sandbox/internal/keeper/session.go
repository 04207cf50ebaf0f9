package keeper

import (
	"context"
	"fmt"
	"sync"

	"github.com/cri-oci/cri-oci/sandbox/internal/keeper/internal/wire"
)

// session is one connection to one keeper. It matches replies with requests.
type session struct {
	conn   *wire.Conn
	broken chan struct{} // closed when nothing more will be received

	mu      sync.Mutex // guards what follows
	seq     uint64
	pending map[uint64]chan wire.Message
}

// newSession receives from conn until it breaks, and gives all but replies to event.
func newSession(conn *wire.Conn, event func(wire.Message)) *session {
	s := &session{conn: conn, broken: make(chan struct{}), pending: map[uint64]chan wire.Message{}}
	go func() {
		defer close(s.broken)
		defer conn.Close()
		for {
			m, err := conn.Receive()
			if err != nil {
				return
			}
			m.Files.Close() // none are expected after the greeting
			if m.Op != wire.Reply {
				event(m)
			} else if waiter := s.withdraw(m.Seq); waiter != nil {
				waiter <- m
			}
		}
	}()
	return s
}

func (s *session) close() {
	s.conn.Close()
	<-s.broken
}

// call returns wire.ErrBroken if the keeper went away, whether or not it had acted.
func (s *session) call(ctx context.Context, request wire.Message) (wire.Message, error) {
	waiter := make(chan wire.Message, 1)
	s.mu.Lock()
	s.seq++
	request.Seq = s.seq
	s.pending[request.Seq] = waiter
	s.mu.Unlock()
	defer s.withdraw(request.Seq)

	if err := s.conn.Send(ctx, request); err != nil {
		return wire.Message{}, fmt.Errorf("ask the keeper to %s: %w", request.Op, err)
	}
	select {
	case reply := <-waiter:
		return outcome(reply)
	case <-s.broken:
		if len(waiter) > 0 { // its last words count: the next keeper may not know that exit
			return outcome(<-waiter)
		}
		return wire.Message{}, wire.ErrBroken
	case <-ctx.Done():
		return wire.Message{}, fmt.Errorf("ask the keeper to %s: %w", request.Op, ctx.Err())
	}
}

func outcome(reply wire.Message) (wire.Message, error) {
	if reply.Error != nil {
		return wire.Message{}, reply.Error
	}
	return reply, nil
}

func (s *session) withdraw(seq uint64) chan wire.Message {
	s.mu.Lock()
	defer s.mu.Unlock()
	waiter := s.pending[seq]
	delete(s.pending, seq)
	return waiter
}
