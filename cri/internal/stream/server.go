// Package stream serves exec, attach and port-forward over SPDY and WebSocket.
//
// A client needs a URL with a one-time token, which only the CRI socket hands out. The traffic is
// not encrypted, so the server listens on loopback alone, where the kubelet proxies it.
package stream

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"os"
	"time"

	"k8s.io/cri-streaming/pkg/streaming"
	"k8s.io/klog/v2"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/sandbox"
)

// Server hands out URLs and serves them.
type Server struct {
	streaming.Server
	listener net.Listener
	http     *http.Server
	cancel   context.CancelFunc
}

// Listen starts a server on a loopback address, or on a free port of 127.0.0.1 if address is empty.
func Listen(address string, node *sandbox.Node) (*Server, error) {
	parsed, err := netip.ParseAddrPort(cmp.Or(address, "127.0.0.1:0"))
	if err != nil || !parsed.Addr().IsLoopback() {
		return nil, errkind.Invalid.Errorf("stream address %q is not a loopback address with a port, such as 127.0.0.1:10010", address)
	}
	listener, err := net.Listen("tcp", parsed.String())
	if err != nil {
		return nil, fmt.Errorf("start the streaming server: %w", err)
	}
	config := streaming.DefaultConfig
	config.Addr = listener.Addr().String()
	handler, err := streaming.NewServer(config, sessions{node})
	if err != nil {
		return nil, errors.Join(fmt.Errorf("start the streaming server: %w", err), listener.Close())
	}

	open, cancel := context.WithCancel(context.Background())
	s := &Server{Server: handler, listener: listener, cancel: cancel, http: &http.Server{
		Handler:           handler,
		ReadHeaderTimeout: config.StreamCreationTimeout,
		IdleTimeout:       time.Minute,
		BaseContext:       func(net.Listener) context.Context { return open },
		ConnContext: func(ctx context.Context, conn net.Conn) context.Context {
			return conn.(*watchedConn).context(ctx)
		},
	}}
	go func() {
		if err := s.http.Serve(watchedListener{listener}); !errors.Is(err, http.ErrServerClosed) {
			klog.Errorf("The streaming server has stopped: %v", err)
		}
	}()
	return s, nil
}

// Address is where the server listens.
func (s *Server) Address() string { return s.listener.Addr().String() }

// Close stops listening, and ends the attached and forwarded sessions.
func (s *Server) Close() error {
	s.cancel()
	return s.http.Close()
}

// watchedListener accepts connections that end their request's context when the client leaves.
// net/http does that only until a connection is upgraded, so a session with nothing to say would
// never notice.
type watchedListener struct{ net.Listener }

func (l watchedListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return &watchedConn{Conn: conn, gone: func() {}}, nil
}

type watchedConn struct {
	net.Conn
	gone context.CancelFunc
}

// context must be called before the connection is in use.
func (c *watchedConn) context(parent context.Context) context.Context {
	ctx, cancel := context.WithCancel(parent)
	c.gone = cancel
	return ctx
}

func (c *watchedConn) Read(buffer []byte) (int, error) {
	n, err := c.Conn.Read(buffer)
	// net/http interrupts its own read with a deadline when it hands the connection over.
	if err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
		c.gone()
	}
	return n, err
}

func (c *watchedConn) Close() error {
	c.gone()
	return c.Conn.Close()
}
