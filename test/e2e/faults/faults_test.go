// Package faults kills, starves and hangs the parts of a node, and checks what
// docs/reliability.md promises for each case.
package faults

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/internal/testnode"
	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/rig"
)

func TestMain(m *testing.M) { testnode.Main(m) }

const (
	created = runtimeapi.ContainerState_CONTAINER_CREATED
	running = runtimeapi.ContainerState_CONTAINER_RUNNING
	exited  = runtimeapi.ContainerState_CONTAINER_EXITED
	ready   = runtimeapi.PodSandboxState_SANDBOX_READY
)

// node is a rig with a bystander: a pod that no fault is aimed at, and that none may harm.
type node struct {
	*rig.Rig
	t         *testing.T
	cues      string // shared with scripts, as /cue
	bystander string
}

func newNode(t *testing.T, o daemon.Options) *node {
	n := bareNode(t, o)
	n.addBystander()
	return n
}

func bareNode(t *testing.T, o daemon.Options) *node {
	cues := t.TempDir() // first, so that it outlives the pods
	return &node{Rig: rig.New(t, o), t: t, cues: cues}
}

func (n *node) addBystander() {
	n.bystander = n.Run(n.RunPod(kubelet.PodConfig("bystander")), kubelet.ContainerConfig("app", n.Busybox(), "sleep", "100000"))
	// A snapshot knows a process by its arguments, which appear a moment after its start.
	n.Exec(n.bystander, "sh", "-c", "until grep -q 100000 /proc/1/cmdline; do :; done")
}

// wantBystanderWell checks that it runs, can be entered, and has a working log.
func (n *node) wantBystanderWell() {
	n.t.Helper()
	n.wantState(n.bystander, running)
	word := rand.Text()
	n.Exec(n.bystander, "sh", "-c", "echo "+word+" >/proc/1/fd/1")
	n.WaitLog(n.bystander, word)
}

// wantBusinessAsUsual checks that lists answer, and that another pod can come and go.
func (n *node) wantBusinessAsUsual() {
	n.t.Helper()
	for _, pod := range n.pods(nil) {
		if _, err := n.CRI.PodSandboxStatus(n.Context(), &runtimeapi.PodSandboxStatusRequest{PodSandboxId: pod.Id}); status.Code(err) != codes.NotFound {
			n.Must(err)
		}
	}
	for _, c := range n.containers("") {
		if _, err := n.CRI.ContainerStatus(n.Context(), &runtimeapi.ContainerStatusRequest{ContainerId: c.Id}); status.Code(err) != codes.NotFound {
			n.Must(err)
		}
	}
	_, node := n.CRI.Status(n.Context(), &runtimeapi.StatusRequest{})
	_, images := n.CRI.ListImages(n.Context(), &runtimeapi.ListImagesRequest{})
	_, stats := n.CRI.ListContainerStats(n.Context(), &runtimeapi.ListContainerStatsRequest{})
	n.Must(errors.Join(node, images, stats))
	n.wantBystanderWell()
	pod := n.RunPod(kubelet.PodConfig("newcomer"))
	n.wantExit(n.Shell(pod, "app", "exit 3"), 3)
	n.Must(n.CRI.RemovePod(n.Context(), pod.ID))
}

func (n *node) wantState(id string, want runtimeapi.ContainerState) {
	n.t.Helper()
	if got := n.Status(id); got.State != want {
		n.t.Fatalf("container %s should be in %s: %v", got.Metadata.Name, want, got)
	}
}

func (n *node) wantExit(id string, code int32) {
	n.t.Helper()
	if got := n.WaitExit(id); got.ExitCode != code {
		n.t.Errorf("container %s exited with %d (%s: %s), want %d", got.Metadata.Name, got.ExitCode, got.Reason, got.Message, code)
	}
}

func (n *node) pods(labels map[string]string) []*runtimeapi.PodSandbox {
	n.t.Helper()
	reply, err := n.CRI.ListPodSandbox(n.Context(), &runtimeapi.ListPodSandboxRequest{Filter: &runtimeapi.PodSandboxFilter{LabelSelector: labels}})
	n.Must(err)
	return reply.Items
}

func (n *node) containers(podID string) []*runtimeapi.Container {
	n.t.Helper()
	reply, err := n.CRI.ListContainers(n.Context(), &runtimeapi.ListContainersRequest{Filter: &runtimeapi.ContainerFilter{PodSandboxId: podID}})
	n.Must(err)
	return reply.Containers
}

// script returns a container that runs text, in which "await NAME" waits for cue(NAME).
func (n *node) script(name, text string) *runtimeapi.ContainerConfig {
	config := kubelet.ContainerConfig(name, n.Busybox(), "sh", "-c", "await() { until [ -e /cue/$1 ]; do sleep 0.02; done; }; "+text)
	config.Mounts = []*runtimeapi.Mount{{HostPath: n.cues, ContainerPath: "/cue"}}
	return config
}

func (n *node) cue(name string) { n.Must(os.WriteFile(filepath.Join(n.cues, name), nil, 0o644)) }

// awaitCue waits until a script has made /cue/NAME.
func (n *node) awaitCue(name string) {
	n.t.Helper()
	rig.Eventually(n.t, func() error { _, err := os.Stat(filepath.Join(n.cues, name)); return err })
}

func (n *node) awaitDaemonLog(text string) {
	n.t.Helper()
	rig.Eventually(n.t, func() error {
		if !strings.Contains(n.Daemon.Log(), text) {
			return fmt.Errorf("the daemon has not logged %q", text)
		}
		return nil
	})
}

// cgroupFile finds a file of a container's cgroup, in whichever hierarchy has it.
func cgroupFile(id, name string) (found string) {
	_ = filepath.WalkDir("/sys/fs/cgroup", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Name() == name && strings.Contains(filepath.Base(filepath.Dir(path)), id) {
			found = path
		}
		return nil
	})
	return found
}

// inBackground returns a function that waits for call's result.
func inBackground(call func() error) (result func() error) {
	done := make(chan error, 1)
	go func() { done <- call() }()
	return func() error { return <-done }
}
