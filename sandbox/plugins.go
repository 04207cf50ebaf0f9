package sandbox

import (
	"context"

	"github.com/opencontainers/runtime-spec/specs-go"
)

// Plugins take part in the life of pods and containers. An error from an Admit method refuses
// the request. A pod or container that was offered to them is always followed by
// EventStopped and EventRemoved, unless the daemon dies before it exists.
//
// They may read the node and call [Node.SetResources]; anything else could wait for the caller.
type Plugins interface {
	// AdmitPod sees a pod that has its network, and that nobody else can see yet.
	AdmitPod(ctx context.Context, pod *Pod) error
	// AdmitPodUpdate sees the resources that the pod is about to get.
	AdmitPodUpdate(ctx context.Context, pod *Pod, resources, overhead *specs.LinuxResources) error
	// AdmitContainer may change the spec of a container that nobody else can see yet.
	AdmitContainer(ctx context.Context, pod *Pod, c *Container, spec *specs.Spec) error
	// AdmitStart sees a container whose program is about to run.
	AdmitStart(ctx context.Context, pod *Pod, c *Container) error
	// AdmitUpdate returns the change to make in place of the one that was asked for.
	AdmitUpdate(ctx context.Context, pod *Pod, c *Container, change *specs.LinuxResources) (*specs.LinuxResources, error)
	// Notify says what has happened to c, or to the pod if c is nil. A stopped pod still has its network.
	Notify(ctx context.Context, kind EventKind, pod *Pod, c *Container)
}

// noPlugins admits everything.
type noPlugins struct{}

func (noPlugins) AdmitPod(context.Context, *Pod) error                                { return nil }
func (noPlugins) AdmitContainer(context.Context, *Pod, *Container, *specs.Spec) error { return nil }
func (noPlugins) AdmitStart(context.Context, *Pod, *Container) error                  { return nil }
func (noPlugins) Notify(context.Context, EventKind, *Pod, *Container)                 {}

func (noPlugins) AdmitPodUpdate(_ context.Context, _ *Pod, _, _ *specs.LinuxResources) error {
	return nil
}

func (noPlugins) AdmitUpdate(_ context.Context, _ *Pod, _ *Container, change *specs.LinuxResources) (*specs.LinuxResources, error) {
	return change, nil
}

// toldPlugins is the last that the plugins have heard of an object.
type toldPlugins int

const (
	toldNothing toldPlugins = iota
	toldOffered
	toldStopped
)
