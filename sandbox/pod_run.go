package sandbox

import (
	"context"
	"fmt"
	"path/filepath"
	"time"

	"github.com/opencontainers/runtime-spec/specs-go"
	"k8s.io/klog/v2"

	"github.com/cri-oci/cri-oci/oci"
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
		{"pod.run.intent", b.prepareNetwork},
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

// podBuilder is one RunPod in progress.
type podBuilder struct {
	*Node
	pod  *pod
	dir  string
	init oci.Process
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
