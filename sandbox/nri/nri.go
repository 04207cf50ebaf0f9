// Package nri lets plugins of the Node Resource Interface watch and adjust a node's pods and containers.
//
// A plugin that connects hears of every pod and container exactly once: in its first
// synchronization, or by an event after it. While no plugin is connected, nothing is converted.
package nri

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/containerd/nri/pkg/adaptation"
	"github.com/containerd/nri/pkg/api"
	nrilog "github.com/containerd/nri/pkg/log"
	"github.com/containerd/ttrpc"
	specs "github.com/opencontainers/runtime-spec/specs-go"
	"k8s.io/klog/v2"

	"github.com/cri-oci/cri-oci/sandbox"
)

// defaultRequestTimeout is above NRI's own two seconds, since it also bounds a plugin's first look
// at a whole node. The CRI validation suite's plugin takes that long.
const defaultRequestTimeout = 5 * time.Second

// Options say where plugins are. The zero value of each is its default.
type Options struct {
	Socket    string // where plugins connect; /var/run/nri/nri.sock
	PluginDir string // plugins that the daemon launches; /opt/nri/plugins
	ConfigDir string // their configuration files; /etc/nri/conf.d
	// RegistrationTimeout and RequestTimeout (5 s each) bound the wait for a plugin, which is then disconnected.
	RegistrationTimeout, RequestTimeout time.Duration
	// CDISpecDirs returns the folders that specify the CDI devices which a plugin may add.
	CDISpecDirs func() []string
	// Version is the runtime's, for plugins to read.
	Version string
}

// Plugins implements [sandbox.Plugins].
type Plugins struct {
	options  Options
	relay    *adaptation.Adaptation
	node     *sandbox.Node
	census   census
	launched atomic.Bool

	// mu guards what has been admitted and may not be in the node's lists yet.
	mu            sync.Mutex
	newPods       map[string]*sandbox.Pod
	newContainers map[string]newContainer
}

type newContainer struct {
	container *sandbox.Container
	spec      *specs.Spec
}

var useKlog = sync.OnceFunc(func() { nrilog.Set(logger{}) })

// New returns plugins for [sandbox.Options]. There are none until Start.
func New(options Options) (*Plugins, error) {
	useKlog()
	adaptation.SetPluginRegistrationTimeout(cmp.Or(options.RegistrationTimeout, api.DefaultPluginRegistrationTimeout))
	adaptation.SetPluginRequestTimeout(cmp.Or(options.RequestTimeout, defaultRequestTimeout))
	options.PluginDir = cmp.Or(options.PluginDir, adaptation.DefaultPluginPath)
	p := &Plugins{options: options, newPods: map[string]*sandbox.Pod{}, newContainers: map[string]newContainer{}}
	var err error
	p.relay, err = adaptation.New("cri-oci", options.Version, p.synchronize, p.update,
		adaptation.WithSocketPath(filepath.Clean(cmp.Or(options.Socket, adaptation.DefaultSocketPath))),
		adaptation.WithPluginPath(options.PluginDir),
		adaptation.WithPluginConfigPath(cmp.Or(options.ConfigDir, adaptation.DefaultPluginConfigPath)),
		adaptation.WithTTRPCOptions([]ttrpc.ClientOpts{ttrpc.WithUnaryClientInterceptor(awaitPlugin)}, nil),
		adaptation.WithMetrics(&p.census))
	if err != nil {
		return nil, fmt.Errorf("set up NRI: %w", err)
	}
	return p, nil
}

// Start launches the installed plugins, shows them node, and listens for others.
func (p *Plugins) Start(node *sandbox.Node) error {
	p.node = node
	if err := p.relay.Start(); err != nil {
		return fmt.Errorf("start NRI: %w", err)
	}
	return nil
}

// Close stops listening, and ends the plugins that Start launched.
func (p *Plugins) Close() { p.relay.Stop() }

// synchronize shows a new plugin all there is. No event is relayed meanwhile.
func (p *Plugins) synchronize(ctx context.Context, show adaptation.SyncCB) error {
	// The first call is for the installed plugins. Reading every spec for none would be most of a restart.
	if first := !p.launched.Swap(true); first {
		if installed, _ := os.ReadDir(p.options.PluginDir); len(installed) == 0 {
			return nil
		}
	}
	// An object enters the node's lists before it leaves these, so read these first.
	p.mu.Lock()
	pods, containers := maps.Clone(p.newPods), maps.Clone(p.newContainers)
	p.mu.Unlock()
	for _, pod := range p.node.Pods() {
		pods[pod.ID] = pod
	}
	for _, c := range p.node.Containers() {
		containers[c.ID] = newContainer{c, p.specOf(c)}
	}
	var (
		allPods       []*api.PodSandbox
		allContainers []*api.Container
	)
	for _, pod := range pods {
		// A plugin has been told, or would have been, that a pod which is not ready is gone.
		if pod.Ready {
			allPods = append(allPods, podMessage(pod))
		}
	}
	for _, c := range containers {
		if pod := pods[c.container.PodID]; pod != nil && pod.Ready {
			allContainers = append(allContainers, containerMessage(c.container, c.spec))
		}
	}
	updates, err := show(ctx, allPods, allContainers)
	if err != nil {
		return err
	}
	p.updateOthers(ctx, updates)
	return nil
}

// specOf returns nil for a container whose spec a reboot has lost.
func (p *Plugins) specOf(c *sandbox.Container) *specs.Spec {
	spec, _ := p.node.Spec(c.ID)
	return spec
}

// update makes the changes that a plugin asks for, and returns those that failed.
func (p *Plugins) update(ctx context.Context, updates []*api.ContainerUpdate) (failed []*api.ContainerUpdate, _ error) {
	for _, update := range updates {
		change, err := resourcesFrom(update.GetLinux().GetResources())
		if err == nil && change != nil {
			err = p.node.SetResources(ctx, update.GetContainerId(), change)
		}
		if err != nil && !update.GetIgnoreFailure() {
			klog.ErrorS(err, "An NRI plugin's update failed", "container", update.GetContainerId())
			failed = append(failed, update)
		}
	}
	return failed, nil
}

// updateOthers makes the changes that came with a reply, whose sender cannot be told of a failure.
func (p *Plugins) updateOthers(ctx context.Context, updates []*api.ContainerUpdate) {
	_, _ = p.update(ctx, updates)
}

// census counts the connected plugins, which the library tells only its metrics.
type census struct{ plugins atomic.Int64 }

func (c *census) UpdatePluginCount(count int)                                             { c.plugins.Store(int64(count)) }
func (*census) RecordPluginInvocation(_, _ string, _ error)                               {}
func (*census) RecordPluginLatency(_, _ string, _ time.Duration)                          {}
func (*census) RecordPluginAdjustments(_, _ string, _ *api.ContainerAdjustment, _, _ int) {}

// logger sends the library's messages to the daemon's log.
type logger struct{}

func (logger) Debugf(_ context.Context, format string, args ...any) {
	klog.V(5).InfofDepth(2, "NRI: "+format, args...)
}

func (logger) Infof(_ context.Context, format string, args ...any) {
	klog.V(1).InfofDepth(2, "NRI: "+format, args...)
}

func (logger) Warnf(_ context.Context, format string, args ...any) {
	klog.WarningfDepth(2, "NRI: "+format, args...)
}

func (logger) Errorf(_ context.Context, format string, args ...any) {
	klog.ErrorfDepth(2, "NRI: "+format, args...)
}
