package nri

import (
	"context"

	"github.com/containerd/nri/pkg/api"
	specs "github.com/opencontainers/runtime-spec/specs-go"
	"k8s.io/klog/v2"

	"github.com/cri-oci/cri-oci/sandbox"
)

var _ sandbox.Plugins = (*Plugins)(nil)

// AdmitPod relays RunPodSandbox.
func (p *Plugins) AdmitPod(ctx context.Context, pod *sandbox.Pod) error {
	turn := p.takeTurn()
	defer turn.end()
	p.mu.Lock()
	p.newPods[pod.ID] = pod
	p.mu.Unlock()
	return turn.ask(ctx, func(ctx context.Context) error {
		return p.relay.RunPodSandbox(ctx, &api.RunPodSandboxRequest{Pod: podMessage(pod)})
	})
}

// AdmitPodUpdate relays UpdatePodSandbox.
func (p *Plugins) AdmitPodUpdate(ctx context.Context, pod *sandbox.Pod, resources, overhead *specs.LinuxResources) error {
	turn := p.takeTurn()
	defer turn.end()
	return turn.ask(ctx, func(ctx context.Context) error {
		_, err := p.relay.UpdatePodSandbox(ctx, &api.UpdatePodSandboxRequest{
			Pod:                    podMessage(pod),
			LinuxResources:         api.FromOCILinuxResources(resources, nil),
			OverheadLinuxResources: api.FromOCILinuxResources(overhead, nil),
		})
		return err
	})
}

// AdmitContainer relays CreateContainer, and applies the plugins' adjustment to spec.
func (p *Plugins) AdmitContainer(ctx context.Context, pod *sandbox.Pod, c *sandbox.Container, spec *specs.Spec) error {
	turn := p.takeTurn()
	defer turn.end()
	p.mu.Lock()
	p.newContainers[c.ID] = newContainer{c, spec}
	p.mu.Unlock()
	return turn.ask(ctx, func(ctx context.Context) error {
		message := containerMessage(c, spec)
		reply, err := p.relay.CreateContainer(ctx, &api.CreateContainerRequest{Pod: podMessage(pod), Container: message})
		if err != nil {
			return err
		}
		// The library leaves removed variables out of the adjustment, but takes them from the message.
		spec.Process.Env = message.GetEnv()
		if err := p.adjust(spec, reply.GetAdjust()); err != nil {
			return err
		}
		p.updateOthers(ctx, reply.GetUpdate())
		return nil
	})
}

// AdmitStart relays StartContainer.
func (p *Plugins) AdmitStart(ctx context.Context, pod *sandbox.Pod, c *sandbox.Container) error {
	turn := p.takeTurn()
	defer turn.end()
	return turn.ask(ctx, func(ctx context.Context) error {
		return p.relay.StartContainer(ctx, &api.StartContainerRequest{Pod: podMessage(pod), Container: containerMessage(c, p.specOf(c))})
	})
}

// AdmitUpdate relays UpdateContainer.
func (p *Plugins) AdmitUpdate(ctx context.Context, pod *sandbox.Pod, c *sandbox.Container, change *specs.LinuxResources) (*specs.LinuxResources, error) {
	turn := p.takeTurn()
	defer turn.end()
	err := turn.ask(ctx, func(ctx context.Context) error {
		reply, err := p.relay.UpdateContainer(ctx, &api.UpdateContainerRequest{
			Pod:            podMessage(pod),
			Container:      containerMessage(c, p.specOf(c)),
			LinuxResources: api.FromOCILinuxResources(change, nil),
		})
		if err != nil {
			return err
		}
		// The last update is the request as the plugins left it, or nil if they left it alone.
		updates := reply.GetUpdate()
		last := len(updates) - 1
		if resources := updates[last].GetLinux().GetResources(); resources != nil {
			if change, err = resourcesFrom(resources); err != nil {
				return err
			}
		}
		p.updateOthers(ctx, updates[:last])
		return nil
	})
	return change, err
}

// Notify relays an event that no plugin can refuse.
func (p *Plugins) Notify(ctx context.Context, kind sandbox.EventKind, pod *sandbox.Pod, c *sandbox.Container) {
	turn := p.takeTurn()
	defer turn.end()
	// By its first event, an object is in the node's lists or never will be.
	p.mu.Lock()
	if c == nil {
		delete(p.newPods, pod.ID)
	} else {
		delete(p.newContainers, c.ID)
	}
	p.mu.Unlock()
	err := turn.ask(ctx, func(ctx context.Context) error {
		if c == nil {
			return p.notifyOfPod(ctx, kind, podMessage(pod))
		}
		return p.notifyOfContainer(ctx, kind, podMessage(pod), containerMessage(c, p.specOf(c)))
	})
	if err != nil {
		klog.ErrorS(err, "An NRI plugin failed on an event", "pod", pod.Name)
	}
}

func (p *Plugins) notifyOfPod(ctx context.Context, kind sandbox.EventKind, pod *api.PodSandbox) error {
	switch kind {
	case sandbox.EventUpdated:
		return p.relay.PostUpdatePodSandbox(ctx, &api.PostUpdatePodSandboxRequest{Pod: pod})
	case sandbox.EventStopped:
		return p.relay.StopPodSandbox(ctx, &api.StopPodSandboxRequest{Pod: pod})
	case sandbox.EventRemoved:
		return p.relay.RemovePodSandbox(ctx, &api.RemovePodSandboxRequest{Pod: pod})
	default:
		return nil
	}
}

func (p *Plugins) notifyOfContainer(ctx context.Context, kind sandbox.EventKind, pod *api.PodSandbox, c *api.Container) error {
	switch kind {
	case sandbox.EventCreated:
		return p.relay.PostCreateContainer(ctx, &api.PostCreateContainerRequest{Pod: pod, Container: c})
	case sandbox.EventStarted:
		return p.relay.PostStartContainer(ctx, &api.PostStartContainerRequest{Pod: pod, Container: c})
	case sandbox.EventUpdated:
		return p.relay.PostUpdateContainer(ctx, &api.PostUpdateContainerRequest{Pod: pod, Container: c})
	case sandbox.EventStopped:
		reply, err := p.relay.StopContainer(ctx, &api.StopContainerRequest{Pod: pod, Container: c})
		p.updateOthers(ctx, reply.GetUpdate())
		return err
	default:
		return p.relay.RemoveContainer(ctx, &api.RemoveContainerRequest{Pod: pod, Container: c})
	}
}
