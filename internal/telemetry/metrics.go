// Package telemetry reports on the daemon: metrics for Prometheus, and traces for an
// OpenTelemetry collector. Each costs nothing until it is configured, and neither can delay or
// fail a call.
package telemetry

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/http"
	"path"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"k8s.io/klog/v2"
)

// latencyBounds are the upper ends of the histogram's buckets, in seconds: from a status call to a pull.
var latencyBounds = [...]float64{.00025, .001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 10, 30, 120}

// Metrics counts a gRPC server's calls, and serves those counts with any others.
type Metrics struct {
	listener net.Listener
	server   *http.Server

	mu      sync.Mutex // guards methods and what it points to
	methods map[string]*calls
}

// calls is what is known of one method.
type calls struct {
	running int
	ended   [codes.Unauthenticated + 1]uint64 // by code
	buckets [len(latencyBounds) + 1]uint64    // the last is for all that are slower
	seconds float64
}

// ListenMetrics claims address. Scrapes wait until [Metrics.Serve].
func ListenMetrics(address string) (*Metrics, error) {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("metrics: %w", err)
	}
	server := &http.Server{ReadTimeout: 10 * time.Second, WriteTimeout: time.Minute, IdleTimeout: 5 * time.Minute, MaxHeaderBytes: 16 << 10}
	return &Metrics{listener: listener, server: server, methods: map[string]*calls{}}, nil
}

// Serve answers at /metrics in the background. At each scrape, more adds the caller's own metrics.
func (m *Metrics) Serve(more func(*Page)) {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /metrics", func(w http.ResponseWriter, _ *http.Request) {
		var page Page
		m.report(&page)
		reportProcess(&page)
		more(&page)
		w.Header().Set("Content-Type", pageContentType)
		_, _ = w.Write(page.text)
	})
	m.server.Handler = mux
	go func() {
		if err := m.server.Serve(m.listener); !errors.Is(err, http.ErrServerClosed) {
			klog.ErrorS(err, "Metrics are no longer served")
		}
	}()
}

// Close stops serving.
func (m *Metrics) Close() error {
	err := m.server.Close()
	_ = m.listener.Close() // the server has closed it, if it ever served
	return err
}

// ServerOptions returns the interceptors that count. They belong before any that sets codes.
func (m *Metrics) ServerOptions() []grpc.ServerOption {
	return []grpc.ServerOption{
		grpc.ChainUnaryInterceptor(func(ctx context.Context, request any, info *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
			end := m.begin(info.FullMethod)
			reply, err := handle(ctx, request)
			end(err)
			return reply, err
		}),
		grpc.ChainStreamInterceptor(func(service any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
			end := m.begin(info.FullMethod)
			err := handle(service, stream)
			end(err)
			return err
		}),
	}
}

// begin is reached only for registered methods, so a client cannot make the map grow.
func (m *Metrics) begin(fullMethod string) (end func(error)) {
	method, start := path.Base(fullMethod), time.Now()
	m.mu.Lock()
	defer m.mu.Unlock()
	c := m.methods[method]
	if c == nil {
		c = new(calls)
		m.methods[method] = c
	}
	c.running++
	return func(err error) {
		seconds, code := time.Since(start).Seconds(), status.Code(err)
		if int(code) >= len(c.ended) {
			code = codes.Unknown
		}
		bucket, _ := slices.BinarySearch(latencyBounds[:], seconds)
		m.mu.Lock()
		defer m.mu.Unlock()
		c.running--
		c.ended[code]++
		c.buckets[bucket]++
		c.seconds += seconds
	}
}

func (m *Metrics) report(page *Page) {
	m.mu.Lock()
	defer m.mu.Unlock()
	methods := slices.Sorted(maps.Keys(m.methods))
	ended := page.Counter("cri_oci_rpc_calls_total", "Calls that have ended, by method and gRPC code.")
	for _, method := range methods {
		for code, count := range m.methods[method].ended {
			if count > 0 {
				ended(float64(count), "method", method, "code", codes.Code(code).String())
			}
		}
	}
	running := page.Gauge("cri_oci_rpc_calls_running", "Calls that have not ended yet, by method.")
	for _, method := range methods {
		running(float64(m.methods[method].running), "method", method)
	}
	latency := page.histogram("cri_oci_rpc_duration_seconds", "How long calls took, by method.", latencyBounds[:])
	for _, method := range methods {
		latency(m.methods[method].buckets[:], m.methods[method].seconds, "method", method)
	}
}
