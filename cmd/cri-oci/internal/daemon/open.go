package daemon

import (
	"context"
	"path/filepath"

	"k8s.io/klog/v2"

	"github.com/cri-oci/cri-oci/cmd/cri-oci/internal/doctor"
	"github.com/cri-oci/cri-oci/cri"
	"github.com/cri-oci/cri-oci/image"
	"github.com/cri-oci/cri-oci/internal/config"
	"github.com/cri-oci/cri-oci/internal/telemetry"
	"github.com/cri-oci/cri-oci/internal/version"
	"github.com/cri-oci/cri-oci/network"
	"github.com/cri-oci/cri-oci/sandbox"
	"github.com/cri-oci/cri-oci/sandbox/nri"
)

// open first does all that can refuse without touching a pod. It listens early, so that a
// kubelet waits in the socket's queue and not in its own back-off.
func (d *daemon) open(ctx context.Context, c *config.Config) error {
	settings, err := c.Settings()
	if err != nil {
		return err
	}
	if err := doctor.Prerequisites(c); err != nil {
		return err
	}
	for _, dir := range []string{c.DataDir, c.StateDir} {
		claim, err := claimFolder(dir)
		if err != nil {
			return err
		}
		d.closers = append(d.closers, claim.Close)
	}
	if d.listener, err = listen(ctx, c.SocketPath()); err != nil {
		return err
	}
	d.closers = append(d.closers, func() error { _ = d.listener.Close(); return nil }) // the server may have closed it
	for _, open := range []func(context.Context, *config.Config) error{d.openTelemetry, d.openImagesAndNetwork, d.openNode} {
		if err := open(ctx, c); err != nil {
			return err
		}
	}
	d.cri, err = cri.New(cri.Options{
		Node: d.node, Images: d.images, Network: d.network, Driver: c.Driver(), StreamAddress: c.StreamAddress, Settings: settings,
	})
	if err == nil {
		publish(c)
	}
	return err
}

func (d *daemon) openTelemetry(ctx context.Context, c *config.Config) (err error) {
	if c.Metrics.Address != "" {
		if d.metrics, err = telemetry.ListenMetrics(c.Metrics.Address); err != nil {
			return err
		}
		d.closers = append(d.closers, d.metrics.Close)
	}
	if c.Tracing.Endpoint != "" {
		if d.traces, err = telemetry.StartTraces(ctx, c.TraceOptions()); err != nil {
			return err
		}
		d.closers = append(d.closers, d.traces.Close)
	}
	return nil
}

func (d *daemon) openImagesAndNetwork(ctx context.Context, c *config.Config) (err error) {
	if d.images, err = image.Open(filepath.Join(c.DataDir, "images"), c.ImageOptions()); err != nil {
		return err
	}
	d.closers = append(d.closers, d.images.Close)
	if d.network, err = network.Open(c.NetworkOptions()); err != nil {
		return err
	}
	d.closers = append(d.closers, d.network.Close)
	// A cluster installs its CNI plugins once the runtime is up. The bridge has nothing to wait for.
	if c.Network.Mode == network.Builtin {
		return d.network.Status(ctx)
	}
	return nil
}

func (d *daemon) openNode(ctx context.Context, c *config.Config) (err error) {
	options := sandbox.Options{
		DataDir: c.DataDir, StateDir: c.StateDir, Driver: c.Driver(), Images: d.images, Network: d.network, HookDirs: c.Runtime.HookDirs,
	}
	var plugins *nri.Plugins
	// Every runtime has the same default for this socket, and NRI would take it from the other.
	if c.NRI.Enabled && isServed(c.NRI.Socket) {
		klog.ErrorS(nil, "NRI is off, because another runtime serves its socket; stop that, or change nri.socket", "socket", c.NRI.Socket)
	} else if c.NRI.Enabled {
		if plugins, err = nri.New(d.nriOptions(c.NRI)); err != nil {
			return err
		}
		options.Plugins = plugins
	}
	if d.node, err = sandbox.Open(ctx, options); err != nil {
		return err
	}
	d.closers = append(d.closers, d.node.Close)
	if plugins == nil {
		return nil
	}
	d.closers = append(d.closers, func() error { plugins.Close(); return nil })
	return plugins.Start(d.node)
}

func (d *daemon) nriOptions(c config.NRI) nri.Options {
	return nri.Options{
		Socket: c.Socket, PluginDir: c.PluginDir, ConfigDir: c.ConfigDir, Version: version.Number,
		RegistrationTimeout: c.RegistrationTimeout.Duration, RequestTimeout: c.RequestTimeout.Duration,
		CDISpecDirs: func() []string { return d.config.Load().Runtime.CDISpecDirs },
	}
}
