package sandbox

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	specs "github.com/opencontainers/runtime-spec/specs-go"
	"k8s.io/klog/v2"

	"github.com/cri-oci/cri-oci/network"
	"github.com/cri-oci/cri-oci/oci"
	"github.com/cri-oci/cri-oci/sandbox/internal/keeper"
)

// RunPod makes a pod and returns it ready. A call for a name that is being made joins that creation.
func (n *Node) RunPod(ctx context.Context, config PodConfig) (*Pod, error) {
	pod, err := n.podNames.Do(ctx, config.Name, func(ctx context.Context, wanted func() error) (*Pod, error) {
		return n.runPod(ctx, config, wanted)
	})
	if err != nil {
		return nil, fmt.Errorf("run pod %s: %w", config.Name, err)
	}
	return pod, nil
}

func (n *Node) runPod(ctx context.Context, config PodConfig, wanted func() error) (*Pod, error) {
	planned, err := n.planPod(config)
	if err != nil {
		return nil, err
	}
	b := podBuilder{Node: n, pod: n.newPod(planned), dir: n.podDir(planned.ID)}
	n.addPod(b.pod)
	err = runSteps(ctx, []step{
		{"pod.run.folder", b.mountFolder},
		{"pod.run.files", b.writeFiles},
		{"pod.run.namespaces", b.shareNamespaces},
		{"pod.run.netns", b.nameNetns},
		{"pod.run.watch", b.watchInit},
		{"pod.run.ports", b.awaitHostPorts},
		{"pod.run.intent", b.saveIntent},
		{"pod.run.network", b.attachNetwork},
		{"pod.run.sysctls", b.setSysctls}, // after the network, whose interface they may name
		{"pod.run.plugins", b.askPlugins},
		{"pod.run.wanted", func(context.Context) error { return wanted() }},
		{"pod.run.record", b.saveReady},
		{"pod.run.publish", b.publishPod},
	})
	if err != nil {
		if err := n.removePod(context.WithoutCancel(ctx), b.pod); err != nil {
			klog.ErrorS(err, "A pod that did not start is not cleaned up yet", "pod", config.Name)
		}
		return nil, err
	}
	return b.pod.view(), nil
}

// planPod refuses what it can before anything is made.
func (n *Node) planPod(config PodConfig) (*podRecord, error) {
	r := &podRecord{Pod: Pod{ID: newID(), PodConfig: config, CreatedAt: time.Now()}, Boot: n.boot, Unfinished: true}
	for _, kind := range config.namespaceKinds() {
		path := filepath.Join(n.podDir(r.ID), string(kind))
		if kind == specs.NetworkNamespace {
			path = netnsPath(r.ID)
		}
		r.Namespaces = append(r.Namespaces, specs.LinuxNamespace{Type: kind, Path: path})
	}
	for key := range config.Sysctls {
		if err := oci.CheckSysctl(key, r.Namespaces); err != nil {
			return nil, err
		}
	}
	_, err := n.cgroups.Group(n.driver, n.driver.Path(config.CgroupParent, r.ID))
	return r, err
}

func (c *PodConfig) namespaceKinds() (kinds []specs.LinuxNamespaceType) {
	if len(c.UIDMappings) > 0 {
		kinds = append(kinds, specs.UserNamespace)
	}
	if !c.HostNetwork {
		kinds = append(kinds, specs.NetworkNamespace, specs.UTSNamespace)
	}
	if !c.HostIPC {
		kinds = append(kinds, specs.IPCNamespace)
	}
	if c.PID == ScopePod {
		kinds = append(kinds, specs.PIDNamespace)
	}
	return kinds
}

// namespacePath returns the file that pins one of the pod's namespaces, or "" if it has no such.
func (p *Pod) namespacePath(kind specs.LinuxNamespaceType) string {
	for _, namespace := range p.Namespaces {
		if namespace.Type == kind {
			return namespace.Path
		}
	}
	return ""
}

// podBuilder is one RunPod in progress.
type podBuilder struct {
	*Node
	pod  *pod
	dir  string
	init oci.Process
}

// initCgroupFile, in a pod's folder, names the driver and cgroup of the pod's process 1. It is
// written first, so that the process can be ended whatever becomes of the pod's record.
const initCgroupFile = "init.cgroup"

// initOOMScore spares process 1, whose end is the whole pod's. Where that is not allowed it is nil.
var initOOMScore = sync.OnceValue(func() *int {
	if slices.Contains(oci.HostCapabilities(), "CAP_SYS_RESOURCE") {
		return new(-998)
	}
	return nil
})

func (b *podBuilder) shareNamespaces(ctx context.Context) (err error) {
	pod := b.pod.view()
	if len(pod.Namespaces) == 0 {
		return nil
	}
	shared := oci.Shared{Dir: b.dir, Types: pod.namespaceKinds(), UIDMappings: pod.UIDMappings, GIDMappings: pod.GIDMappings}
	if !pod.HostNetwork {
		shared.Hostname = pod.Hostname
	}
	if pod.PID == ScopePod {
		shared.CgroupsPath, shared.OOMScoreAdj = b.driver.Path(pod.CgroupParent, pod.ID), initOOMScore()
		if err := os.WriteFile(filepath.Join(b.dir, initCgroupFile), []byte(string(b.driver)+" "+shared.CgroupsPath), 0o600); err != nil {
			return err
		}
	}
	b.init, err = b.executor.Share(ctx, shared)
	return err
}

func (b *podBuilder) watchInit(ctx context.Context) error {
	if b.init.PID == 0 {
		return nil
	}
	b.pod.record.Set(func(r *podRecord) { r.InitPID = b.init.PID })
	_, err := b.keeper.Watch(ctx, keeper.Spec{ID: b.pod.id, Process: b.init})
	return err
}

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

func (b *podBuilder) saveIntent(context.Context) error {
	pod := b.pod.view()
	if pod.HostNetwork {
		return nil
	}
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
	attachment, err := b.network.Prepare(request)
	if err != nil {
		return err
	}
	return b.pod.record.Save(func(r *podRecord) { r.Attachment = attachment })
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

func (b *podBuilder) setSysctls(ctx context.Context) error {
	pod := b.pod.view()
	if len(pod.Sysctls) == 0 {
		return nil
	}
	return b.executor.Sysctl(ctx, pod.Namespaces, pod.Sysctls)
}

func (b *podBuilder) askPlugins(ctx context.Context) error {
	offered := *b.pod.view()
	offered.Ready = true
	b.pod.told = toldOffered
	return b.plugins.AdmitPod(ctx, &offered)
}

func (b *podBuilder) saveReady(context.Context) error {
	return b.pod.record.Save(func(r *podRecord) { r.Ready, r.Unfinished = true, false })
}

func (b *podBuilder) publishPod(ctx context.Context) error {
	b.podNames.Take(b.pod.view().Name, b.pod.id)
	b.pod.listed.Store(true)
	b.publish(EventCreated, b.pod.id, b.pod)
	b.publish(EventStarted, b.pod.id, b.pod)
	b.plugins.Notify(ctx, EventStarted, b.pod.view(), nil)
	b.followInit(b.pod)
	return nil
}

// followInit makes the pod not ready when its process 1 dies. No process can enter its PID namespace after that.
func (n *Node) followInit(p *pod) {
	if process := n.keeper.Process(p.id); process != nil {
		process.OnExit(func(keeper.Exit) {
			if p.doomed.Err() == nil {
				klog.InfoS("A pod's process 1 has died", "pod", p.view().Name)
				n.debts.Owe(stopDebt(p), func(ctx context.Context) error { return n.stopPod(ctx, p) })
			}
		})
	}
}
