package sandbox

import (
	"context"
	"fmt"
	"slices"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/network"
)

// awaitHostPorts finishes the stop of any pod that is on its way out with one of this pod's host
// ports, such as this very pod's first attempt, which a killed daemon left half made.
func (b *podBuilder) awaitHostPorts(ctx context.Context) error {
	for _, port := range b.pod.view().Ports {
		for _, leaving := range b.leavingWith(port) {
			if err := b.stopPod(ctx, leaving); err != nil {
				return fmt.Errorf("host port %d is still held by pod %s: %w", port.HostPort, leaving.view().Name, err)
			}
		}
	}
	return nil
}

// leavingWith returns the pods that are being stopped and whose network still forwards a host port.
func (n *Node) leavingWith(port Port) (leaving []*pod) {
	if port.HostPort == 0 {
		return nil
	}
	same := func(other Port) bool { return other.HostPort == port.HostPort && other.Protocol == port.Protocol }
	n.mu.RLock()
	defer n.mu.RUnlock()
	for _, p := range n.pods {
		if r := p.record.Get(); r.Attachment != nil && p.doomed.Err() != nil && slices.ContainsFunc(r.Ports, same) {
			leaving = append(leaving, p)
		}
	}
	return leaving
}

// prepareNetwork saves all that a Detach needs, before the first plugin runs.
func (b *podBuilder) prepareNetwork(context.Context) error {
	pod := b.pod.view()
	if pod.HostNetwork {
		return nil
	}
	attachment, err := b.network.Prepare(networkRequest(pod))
	if err != nil {
		return err
	}
	return b.pod.record.Save(func(r *podRecord) { r.Attachment = attachment })
}

func networkRequest(pod *Pod) network.Pod {
	request := network.Pod{
		ID: pod.ID, Name: pod.Name.Name, Namespace: pod.Name.Namespace, UID: pod.Name.UID,
		NetNS: pod.namespacePath(specs.NetworkNamespace), Annotations: pod.Annotations, CgroupParent: pod.CgroupParent,
	}
	if pod.DNS != nil {
		request.DNS = network.DNS(*pod.DNS)
	}
	for _, port := range pod.Ports {
		request.Ports = append(request.Ports, network.Port{
			Protocol: network.Protocol(port.Protocol), HostIP: port.HostIP, HostPort: port.HostPort, ContainerPort: port.ContainerPort,
		})
	}
	return request
}

func (b *podBuilder) attachNetwork(ctx context.Context) error {
	attachment := b.pod.record.Get().Attachment
	if attachment == nil {
		return nil
	}
	addresses, err := b.network.Attach(ctx, attachment)
	b.pod.record.Set(func(r *podRecord) { r.IPs = addresses })
	return err
}

// saveStopping keeps a pod with half a network from coming back as ready. Of any other pod,
// the missing folder will say that it is stopped.
func (t *podTeardown) saveStopping(context.Context) error {
	if t.pod.record.Get().Attachment != nil {
		t.pod.record.SaveOrLog(notReady)
	}
	return nil
}

func (t *podTeardown) detachNetwork(ctx context.Context) error {
	if attachment := t.pod.record.Get().Attachment; attachment != nil {
		return t.network.Detach(ctx, attachment)
	}
	return nil
}

func (t *podTeardown) saveDetached(context.Context) error {
	release := func(r *podRecord) { r.Attachment, r.IPs, r.Namespaces, r.InitPID = nil, nil, nil, 0 }
	if t.pod.record.Get().Attachment == nil {
		t.pod.record.Set(release)
	} else {
		t.pod.record.SaveOrLog(release)
	}
	return nil
}

// AttachedPodIDs names every pod whose network the node will release itself, also those that are
// being made. One whose record was lost is not among them, even while it is swept.
func (n *Node) AttachedPodIDs() []string {
	n.mu.RLock()
	defer n.mu.RUnlock()
	var ids []string
	for id, p := range n.pods {
		if p.record.Get().Attachment != nil {
			ids = append(ids, id)
		}
	}
	return ids
}
