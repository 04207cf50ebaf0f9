package sandbox

import (
	"context"
	"fmt"
	"os"
	"time"

	"github.com/opencontainers/runtime-spec/specs-go"
	"k8s.io/klog/v2"

	"github.com/cri-oci/cri-oci/image"
	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/oci"
	"github.com/cri-oci/cri-oci/sandbox/internal/hookdir"
	"github.com/cri-oci/cri-oci/sandbox/internal/keeper"
)

var errPodStopped = errkind.Conflict.Errorf("its pod is not ready")

// CreateContainer makes a container in a ready pod. It takes over spec, and adds the root, the
// pod's namespaces, ID mappings and files, the cgroup path, volumes and image mounts. A call for
// a name that is being made joins that creation.
func (n *Node) CreateContainer(ctx context.Context, podID string, config ContainerConfig, spec *specs.Spec) (*Container, error) {
	var created *Container
	p, err := n.findPod(podID)
	if err == nil {
		created, err = n.containerNames.Do(ctx, containerKey{p.id, config.Name}, func(ctx context.Context, wanted func() error) (*Container, error) {
			return n.createContainer(ctx, p, config, spec, wanted)
		})
	}
	if err != nil {
		return nil, fmt.Errorf("create container %s: %w", config.Name, err)
	}
	return created, nil
}

func (n *Node) createContainer(ctx context.Context, p *pod, config ContainerConfig, spec *specs.Spec, wanted func() error) (*Container, error) {
	// The gate is shut only to a pod that is stopping.
	if !p.gate.TryAcquire(1) {
		return nil, errPodStopped
	}
	defer p.gate.Release(1)
	ctx, release := until(ctx, p.doomed, errPodStopped)
	defer release()

	b := n.newContainerBuilder(p, config, spec)
	defer b.closeFiles()
	err := runSteps(ctx, []step{
		{"container.create.pod", b.joinPod},
		{"container.create.folder", b.makeFolder},
		{"container.create.root", b.mountRoot},
		{"container.create.images", b.mountImages},
		{"container.create.files", b.addPodFiles}, // these and the volumes yield to all that was asked for
		{"container.create.volumes", b.makeVolumes},
		{"container.create.hooks", b.addHooks},
		{"container.create.plugins", b.askPlugins},
		{"container.create.bundle", b.writeBundle},
		{"container.create.streams", b.makeStreams},
		{"container.create.process", b.createProcess},
		{"container.create.watch", b.watchProcess},
		{"container.create.wanted", func(context.Context) error { return wanted() }},
		{"container.create.record", b.saveRecord},
		{"container.create.publish", b.publishContainer},
	})
	if err != nil {
		b.undo(ctx)
		return nil, err
	}
	return b.container.view(), nil
}

// containerBuilder is one CreateContainer in progress.
type containerBuilder struct {
	*Node
	pod       *Pod
	container *container
	config    *ContainerConfig
	spec      *specs.Spec
	bundle    oci.Bundle

	// What earlier steps leave for later ones.
	mountOptions image.MountOptions
	root         *os.File
	staged       []string // see newStage
	offered      bool     // to the plugins
	stdio        *keeper.Stdio
	process      *keeper.Process
}

func (n *Node) newContainerBuilder(p *pod, config ContainerConfig, spec *specs.Spec) *containerBuilder {
	r := &containerRecord{Driver: n.driver, Container: Container{
		ID: newID(), PodID: p.id, ContainerConfig: config, State: Created, CreatedAt: time.Now(),
	}}
	return &containerBuilder{
		Node: n, pod: p.view(), container: n.newContainer(p, r), config: &r.ContainerConfig,
		spec: spec, bundle: oci.Bundle{Dir: n.bundleDir(r.ID), Spec: spec},
	}
}

func (b *containerBuilder) makeFolder(context.Context) error { return os.MkdirAll(b.bundle.Dir, 0o700) }

func (b *containerBuilder) addHooks(context.Context) error {
	return hookdir.Inject(b.spec, *b.hookDirs.Load())
}

func (b *containerBuilder) askPlugins(ctx context.Context) error {
	b.offered = true
	return b.plugins.AdmitContainer(ctx, b.pod, b.container.view(), b.spec)
}

func (b *containerBuilder) writeBundle(context.Context) error { return b.bundle.Save() }

func (b *containerBuilder) makeStreams(context.Context) (err error) {
	b.stdio, err = b.keeper.NewStdio(b.container.id, keeper.Streams{
		Terminal: b.spec.Process.Terminal, Stdin: b.config.Stdin, StdinOnce: b.config.StdinOnce,
	})
	return err
}

func (b *containerBuilder) createProcess(ctx context.Context) error {
	handle, err := b.executor.Create(ctx, b.container.id, &b.bundle, oci.CreateOptions{Stdio: b.stdio.Stdio, Root: b.root, FailAtStart: true})
	b.container.handle.Store(handle)
	b.removeStages()
	return err
}

func (b *containerBuilder) watchProcess(ctx context.Context) (err error) {
	handle := b.container.handle.Load()
	terminal := handle.TakeTerminal()
	defer terminal.Close()
	b.process, err = b.keeper.Watch(ctx, keeper.Spec{
		ID: b.container.id, Process: handle.Process(), Stdio: b.stdio, Terminal: terminal,
		LogPath: b.config.LogPath, OOMFile: handle.Cgroup().OOMFile(),
	})
	return err
}

func (b *containerBuilder) saveRecord(context.Context) error {
	process, linux := b.spec.Process, b.spec.Linux
	return b.container.record.Save(func(r *containerRecord) {
		r.HostPID = b.container.handle.Load().Process().PID
		r.Terminal, r.User, r.OOMScoreAdj = process.Terminal, process.User, process.OOMScoreAdj
		r.CgroupsPath, r.Resources = linux.CgroupsPath, withoutDevices(linux.Resources)
	})
}

func (b *containerBuilder) publishContainer(ctx context.Context) error {
	c := b.container
	// Whoever finds the container in a list must not start it before the plugins have heard of it.
	c.turn.TryAcquire(1)
	defer c.turn.Release(1)
	b.addContainer(c)
	b.follow(c, b.process)
	b.announce(ctx, EventCreated, c)
	return nil
}

// closeFiles lets go of what the container has its own copies of.
func (b *containerBuilder) closeFiles() {
	_, _ = b.root.Close(), b.mountOptions.UserNS.Close() // A nil file only returns an error.
	b.root, b.mountOptions.UserNS = nil, nil
	if b.stdio != nil {
		b.stdio.Close()
		b.stdio = nil
	}
}

func (b *containerBuilder) undo(ctx context.Context) {
	ctx, cancel := forTeardown(ctx)
	defer cancel()
	b.closeFiles()
	b.removeStages()
	n, c := b.Node, b.container
	if err := n.destroy(ctx, c); err != nil {
		klog.ErrorS(err, "A container that was not created is not cleaned up yet", "pod", b.pod.Name, "container", b.config.Name)
		n.debts.Retry(n.sweepOf(c))
	}
	if b.offered {
		n.plugins.Notify(ctx, EventStopped, b.pod, c.view())
		n.plugins.Notify(ctx, EventRemoved, b.pod, c.view())
	}
}
