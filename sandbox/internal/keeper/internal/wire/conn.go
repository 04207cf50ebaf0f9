package wire

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

const (
	maxPacket = 64 << 10 // two paths of the greatest length fit, however they are escaped
	maxFiles  = 8
)

// ErrBroken marks an error after which a connection is of no further use.
var ErrBroken = errors.New("the connection to the keeper broke")

// Conn carries messages over a unix packet socket. Many may send at once, but one receives.
type Conn struct {
	socket  *net.UnixConn
	sending chan struct{} // a lock that a sender can stop waiting for
	text    []byte
	control []byte
}

// packet is a Message as it is sent: Roles name the descriptors beside it, in order.
type packet struct {
	Message
	Roles []Role `json:"roles,omitempty"`
}

// NewConn takes socket over.
func NewConn(socket *net.UnixConn) *Conn {
	return &Conn{
		socket:  socket,
		sending: make(chan struct{}, 1),
		text:    make([]byte, maxPacket),
		control: make([]byte, unix.CmsgSpace(4*maxFiles)),
	}
}

// Close ends the connection, and any Send or Receive that waits on it.
func (c *Conn) Close() { _ = c.socket.Close() }

// Send sends m whole or not at all.
func (c *Conn) Send(ctx context.Context, m Message) error {
	p := packet{Message: m}
	var fds []int
	for role, fd := range m.Files {
		p.Roles, fds = append(p.Roles, role), append(fds, fd)
	}
	text, err := json.Marshal(p)
	if err != nil {
		return err
	}
	if len(text) > maxPacket {
		return errkind.Invalid.Errorf("a %s message of %d bytes is over the keeper's limit of %d", m.Op, len(text), maxPacket)
	}
	var rights []byte
	if len(fds) > 0 {
		rights = unix.UnixRights(fds...)
	}

	select {
	case c.sending <- struct{}{}:
		defer func() { <-c.sending }()
	case <-ctx.Done():
		return ctx.Err()
	}
	deadline, _ := ctx.Deadline()
	_ = c.socket.SetWriteDeadline(deadline) // fails only if the write does too
	_, _, err = c.socket.WriteMsgUnix(text, rights, nil)
	switch {
	case errors.Is(err, unix.EPIPE), errors.Is(err, unix.ECONNRESET), errors.Is(err, unix.ENOTCONN), errors.Is(err, net.ErrClosed):
		return ErrBroken
	case err != nil && !deadline.IsZero() && time.Now().After(deadline):
		return context.DeadlineExceeded
	}
	return err
}

// Receive returns the next message. If the receiver has no room for the descriptors, the message
// comes without any and with an Error. Any other error is the end of the connection.
func (c *Conn) Receive() (Message, error) {
	n, controlLen, flags, _, err := c.socket.ReadMsgUnix(c.text, c.control)
	if errors.Is(err, unix.ECONNRESET) { // reported once, ahead of the peer's last messages
		return c.Receive()
	}
	if errors.Is(err, io.EOF) || errors.Is(err, net.ErrClosed) {
		return Message{}, ErrBroken
	}
	if err != nil {
		return Message{}, err
	}
	var fds []int
	headers, _ := unix.ParseSocketControlMessage(c.control[:controlLen])
	for i := range headers {
		rights, _ := unix.ParseUnixRights(&headers[i])
		fds = append(fds, rights...)
	}
	m, err := decode(c.text[:n], fds, flags&unix.MSG_CTRUNC != 0)
	if len(m.Files) == 0 {
		for _, fd := range fds {
			_ = unix.Close(fd)
		}
	}
	return m, err
}

// decode returns a message that owns either all of fds or none.
func decode(text []byte, fds []int, fdsLost bool) (Message, error) {
	var p packet
	if err := json.Unmarshal(text, &p); err != nil {
		return Message{}, fmt.Errorf("a message is malformed: %w", err)
	}
	if p.Record != nil {
		if err := CheckID(p.Record.ID); err != nil {
			return Message{}, err
		}
	} else if p.Op == State || p.Op == Watch || p.Op == Adopt {
		return Message{}, fmt.Errorf("a %s message has no record", p.Op)
	}
	if fdsLost {
		p.Error = NewError(errkind.Exhausted.Errorf("receive the descriptors of a %s message: %w", p.Op, unix.EMFILE))
		return p.Message, nil
	}
	files := make(Files, len(fds))
	for i, role := range p.Roles[:min(len(p.Roles), len(fds))] {
		files[role] = fds[i]
	}
	if len(files) != len(fds) || len(p.Roles) != len(fds) {
		return Message{}, fmt.Errorf("a %s message names the descriptors %q and brings %d", p.Op, p.Roles, len(fds))
	}
	p.Files = files
	return p.Message, nil
}
