// Package daemon wires the runtime's parts together and serves them until it is told to stop.
//
// One daemon at a time owns a data folder, a state folder and a socket. Starting needs no write
// to a disk that has been used before, so that a full one does not keep the daemon from freeing it.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/signal"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
	"google.golang.org/grpc"
	"k8s.io/klog/v2"

	"github.com/cri-oci/cri-oci/cri"
	"github.com/cri-oci/cri-oci/image"
	"github.com/cri-oci/cri-oci/internal/config"
	"github.com/cri-oci/cri-oci/internal/imagerpc"
	"github.com/cri-oci/cri-oci/internal/telemetry"
	"github.com/cri-oci/cri-oci/internal/version"
	"github.com/cri-oci/cri-oci/network"
	"github.com/cri-oci/cri-oci/sandbox"
)

const (
	// stopGrace is how long calls may run on after SIGTERM. What they leave undone is recovered
	// as after a crash.
	stopGrace = 10 * time.Second
	// flowWindow is fixed, which spares each call the pings by which gRPC would measure the link.
	flowWindow = 1 << 20
)

type daemon struct {
	source       *config.Source
	config       atomic.Pointer[config.Config] // the one in force
	reloadFailed atomic.Bool

	listener net.Listener
	metrics  *telemetry.Metrics // nil if off
	traces   *telemetry.Traces  // nil if off
	images   *image.Store
	network  *network.Network
	node     *sandbox.Node
	cri      *cri.Server

	closers []func() error // in the order of opening
}

// Run serves until SIGTERM or SIGINT, and then returns nil.
func Run(ctx context.Context, source *config.Source) (err error) {
	// SIGHUP's default is to kill, and a reload may be asked for while the daemon still starts.
	reloads := make(chan os.Signal, 1)
	signal.Notify(reloads, unix.SIGHUP)
	systemd := prepareProcess()
	c, err := source.Load()
	if err != nil {
		return err
	}
	setVerbosity(c.Verbosity)
	d := &daemon{source: source}
	d.config.Store(c)
	defer func() {
		for _, closer := range slices.Backward(d.closers) {
			err = errors.Join(err, closer())
		}
	}()
	if err := d.open(ctx, c); err != nil {
		return err
	}

	ctx, stop := signal.NotifyContext(ctx, unix.SIGTERM, unix.SIGINT)
	defer stop()
	server, failed := d.serve(ctx)
	klog.InfoS("Serving", "version", version.Number, "socket", c.SocketPath(), "cgroupDriver", c.Driver(),
		"network", c.Network.Mode, "pods", len(d.node.Pods()))
	systemd.notify("READY=1")
	for {
		select {
		case <-reloads:
			d.reload(systemd)
		case err := <-failed:
			return fmt.Errorf("serve %s: %w", c.SocketPath(), err)
		case <-ctx.Done():
			stop() // a second signal now ends the process at once
			klog.InfoS("Stopping; containers run on")
			systemd.notify("STOPPING=1")
			return d.shutDown(server)
		}
	}
}

// serve starts all that runs in the background.
func (d *daemon) serve(ctx context.Context) (*grpc.Server, <-chan error) {
	options := []grpc.ServerOption{
		grpc.StaticStreamWindowSize(flowWindow), grpc.StaticConnWindowSize(flowWindow),
		grpc.NumStreamWorkers(2), // their stacks are grown already; further requests get goroutines as usual
	}
	if d.traces != nil {
		options = append(options, d.traces.ServerOptions()...)
	}
	if d.metrics != nil {
		options = append(options, d.metrics.ServerOptions()...)
		d.metrics.Serve(d.report)
	}
	server := grpc.NewServer(append(options, cri.ServerOptions()...)...)
	d.cri.Register(server)
	imagerpc.Register(server, d.images)
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(d.listener) }()
	go d.network.Maintain(ctx, d.node.AttachedPodIDs)
	go returnMemory(ctx)
	return server, failed
}

func (d *daemon) shutDown(server *grpc.Server) error {
	err := d.cri.Close()
	drained := make(chan struct{})
	go func() {
		server.GracefulStop()
		close(drained)
	}()
	select {
	case <-drained:
	case <-time.After(stopGrace):
		// Closing a part under a call that hangs in it could hang too. Exiting cannot.
		klog.InfoS("Calls are still running; the next daemon will clean up after them", "waited", stopGrace)
		d.closers = nil
	}
	return err
}
