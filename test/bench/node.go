package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/internal/cgroup"
	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/images"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
)

// atOnce is how many pods are started or removed side by side.
const atOnce = 16

// workload is each pod's one process. The memory rows know it by these words.
var workload = []string{"sleep", "1000000"}

// A node is a running daemon that has the workload's image and has run one pod,
// so that whatever either runtime does only once is not measured.
type node struct {
	*daemon.Daemon
	image       string
	hostNetwork bool
	serial      atomic.Int64
}

func (t *trial) hostNode(ctx context.Context) (*node, error) { return t.node(ctx, daemon.Bridge, true) }

func (t *trial) node(ctx context.Context, network daemon.Network, hostNetwork bool) (*node, error) {
	busybox, err := images.Busybox()
	if err != nil {
		return nil, err
	}
	d, err := t.start(ctx, network)
	if err != nil {
		return nil, err
	}
	n := &node{Daemon: d, hostNetwork: hostNetwork}
	n.image, err = d.Client.Pull(ctx, t.registry.Add("busybox", busybox))
	if err := errors.Join(err,
		os.Mkdir(d.Dir+"/account", 0o755),
		os.WriteFile(d.Dir+"/etc-hosts", []byte("127.0.0.1 localhost\n"), 0o644),
		os.WriteFile(d.Dir+"/termination-log", nil, 0o666),
	); err != nil {
		return nil, err
	}
	return n, n.startAndRemovePod(ctx)
}

func (n *node) podConfig() *runtimeapi.PodSandboxConfig {
	name := fmt.Sprint("pod-", n.serial.Add(1))
	if n.hostNetwork {
		return kubelet.HostNetworkPodConfig(name)
	}
	return kubelet.PodConfig(name)
}

// containerConfig adds the three mounts that a kubelet gives every container.
func (n *node) containerConfig(command ...string) *runtimeapi.ContainerConfig {
	config := kubelet.ContainerConfig("app", n.image, command...)
	config.Mounts = []*runtimeapi.Mount{
		{HostPath: n.Dir + "/account", ContainerPath: "/var/run/secrets/kubernetes.io/serviceaccount", Readonly: true},
		{HostPath: n.Dir + "/etc-hosts", ContainerPath: "/etc/hosts"},
		{HostPath: n.Dir + "/termination-log", ContainerPath: "/dev/termination-log"},
	}
	return config
}

// A pod holds the IDs of a sandbox and its one container.
type pod struct{ id, container string }

func (n *node) startPod(ctx context.Context) (pod, error) {
	p, _, err := n.timeStart(ctx)
	return p, err
}

// timeStart counts only the three calls. Making the log's folder is the kubelet's work.
func (n *node) timeStart(ctx context.Context) (p pod, took float64, err error) {
	podConfig, config := n.podConfig(), n.containerConfig(workload...)
	if err := os.MkdirAll(filepath.Join(podConfig.LogDirectory, filepath.Dir(config.LogPath)), 0o755); err != nil {
		return pod{}, 0, err
	}
	took, err = timed(func() error {
		sandbox, err := n.Client.RunPod(ctx, podConfig)
		if err != nil {
			return err
		}
		p.id = sandbox.ID
		p.container, err = n.Client.Run(ctx, sandbox, config)
		return err
	})
	return p, took, err
}

func (n *node) startAndRemovePod(ctx context.Context) error {
	p, err := n.startPod(ctx)
	if err != nil {
		return err
	}
	return n.Client.RemovePod(ctx, p.id)
}

func (n *node) startPods(ctx context.Context, count int) ([]pod, error) {
	pods := make([]pod, count)
	return pods, sideBySide(count, func(i int) (err error) {
		pods[i], err = n.startPod(ctx)
		return err
	})
}

func removeAll(ctx context.Context, c *kubelet.Client) error {
	pods, err := c.ListPodSandbox(ctx, &runtimeapi.ListPodSandboxRequest{})
	if err != nil {
		return err
	}
	return sideBySide(len(pods.Items), func(i int) error { return c.RemovePod(ctx, pods.Items[i].Id) })
}

func sideBySide(count int, f func(i int) error) error {
	var group errgroup.Group
	group.SetLimit(atOnce)
	for i := range count {
		group.Go(func() error { return f(i) })
	}
	return group.Wait()
}

// Each step below checks its answer: a quick wrong one must not count.

func (n *node) probe(ctx context.Context, p pod) error {
	reply, err := n.Client.ExecSync(ctx, &runtimeapi.ExecSyncRequest{ContainerId: p.container, Cmd: []string{"echo", "ok"}, Timeout: 60})
	if err == nil && (reply.ExitCode != 0 || string(reply.Stdout) != "ok\n") {
		return fmt.Errorf("a probe answers %v", reply)
	}
	return err
}

func (n *node) list(ctx context.Context, want int) error {
	pods, podErr := n.Client.ListPodSandbox(ctx, &runtimeapi.ListPodSandboxRequest{})
	containers, err := n.Client.ListContainers(ctx, &runtimeapi.ListContainersRequest{})
	if err := errors.Join(podErr, err); err != nil {
		return err
	}
	running := slices.DeleteFunc(containers.Containers, func(c *runtimeapi.Container) bool {
		return c.State != runtimeapi.ContainerState_CONTAINER_RUNNING
	})
	if len(pods.Items) != want || len(running) != want {
		return fmt.Errorf("%d pods and %d running containers are listed, of %d", len(pods.Items), len(running), want)
	}
	return nil
}

func (n *node) stats(ctx context.Context, want int) error {
	reply, err := n.Client.ListContainerStats(ctx, &runtimeapi.ListContainerStatsRequest{})
	if err != nil {
		return err
	}
	filled := slices.DeleteFunc(reply.Stats, func(s *runtimeapi.ContainerStats) bool {
		return s.GetCpu().GetUsageCoreNanoSeconds().GetValue() == 0 || s.GetMemory().GetUsageBytes().GetValue() == 0
	})
	if len(filled) != want {
		return fmt.Errorf("%d of %d containers have CPU and memory figures", len(filled), want)
	}
	return nil
}

// restarts times, for each of count kills, a new daemon's way to a true listing.
func (n *node) restarts(ctx context.Context, count, pods int) (samples []float64, err error) {
	for range count {
		n.Kill()
		seconds, err := timed(func() error { return errors.Join(n.Start(), n.list(ctx, pods)) })
		if err != nil {
			return nil, err
		}
		samples = append(samples, seconds)
	}
	return samples, nil
}

// makePodsCgroup makes the pods' parent cgroup, as a kubelet does before it calls a runtime.
func makePodsCgroup() error {
	host, err := cgroup.Discover()
	if err != nil {
		return err
	}
	group, err := host.Group(cgroup.Cgroupfs, kubelet.CgroupParent())
	if err != nil {
		return err
	}
	for _, dir := range group.Dirs() {
		if err := os.Mkdir(dir.Path, 0o755); err != nil {
			return err
		}
	}
	return nil
}
