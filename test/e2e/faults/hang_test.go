package faults

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/images"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/tools"
)

// whileHung makes a call that must hang, and checks the rest of the node once hangs has returned.
// Then it gives the call up, as a kubelet does at its deadline.
func (n *node) whileHung(call func(context.Context) error, hangs func()) {
	n.t.Helper()
	ctx, giveUp := context.WithCancel(context.Background())
	defer giveUp()
	result := inBackground(func() error { return call(ctx) })
	hangs()
	n.wantBusinessAsUsual()
	giveUp()
	if err := result(); status.Code(err) != codes.Canceled {
		n.t.Errorf("the call did not hang, but gave %v", err)
	}
}

// stuckPlugin is portmap, but for a pod named "stuck" it hangs or fails on cue.
const stuckPlugin = `#!/bin/sh
case "$CNI_ARGS" in *K8S_POD_NAME=stuck*)
	while [ -e CUES/hang-$CNI_COMMAND ]; do touch CUES/hangs; sleep 0.02; done
	if [ -e CUES/fail-$CNI_COMMAND ]; then echo '{"code":11,"msg":"not now"}'; exit 1; fi
esac
exec PLUGINS/portmap
`

func nodeWithStuckPlugin(t *testing.T) *node {
	plugins := t.TempDir()
	n := bareNode(t, daemon.Options{Network: daemon.Bridge})
	n.Must(errors.Join(
		os.Symlink(tools.CNIDir()+"/bridge", plugins+"/bridge"),
		os.Symlink(tools.CNIDir()+"/host-local", plugins+"/host-local"),
		os.WriteFile(plugins+"/portmap", []byte(strings.NewReplacer("CUES", n.cues, "PLUGINS", tools.CNIDir()).Replace(stuckPlugin)), 0o755),
	))
	n.Daemon.Args[slices.Index(n.Daemon.Args, tools.CNIDir())] = plugins
	n.Restart()
	n.addBystander()
	return n
}

func stuckPod() *runtimeapi.PodSandboxConfig {
	config := kubelet.PodConfig("stuck")
	config.PortMappings = []*runtimeapi.PortMapping{{ContainerPort: 80, HostPort: 8080}}
	return config
}

func TestHungPluginDelaysOnlyItsPodWhichIsUndoneAfterTheDeadline(t *testing.T) {
	n := nodeWithStuckPlugin(t)
	before, config := n.Snapshot(), stuckPod()
	n.cue("hang-ADD")
	n.whileHung(func(ctx context.Context) error { _, err := n.CRI.RunPod(ctx, config); return err }, func() { n.awaitCue("hangs") })
	n.Must(os.Remove(n.cues + "/hang-ADD"))
	n.WaitBackTo(before)
	n.RunPod(config) // its name is free again
}

func TestHungDELDelaysOnlyItsPodAndIsPaidLater(t *testing.T) {
	n := nodeWithStuckPlugin(t)
	before, pod := n.Snapshot(), n.RunPod(stuckPod())
	n.cue("hang-DEL")
	n.whileHung(func(ctx context.Context) error { return n.CRI.RemovePod(ctx, pod.ID) }, func() { n.awaitCue("hangs") })
	if listed := n.pods(pod.Config.Labels); len(listed) != 1 {
		t.Fatalf("a pod that owes its DEL is listed as %v", listed)
	}
	n.Must(os.Remove(n.cues + "/hang-DEL"))
	n.Must(n.CRI.RemovePod(n.Context(), pod.ID))
	n.WaitBackTo(before)
}

func TestFailedDELStaysOwedAcrossRestartsAndKeepsThePodListed(t *testing.T) {
	n := nodeWithStuckPlugin(t)
	before, pod := n.Snapshot(), n.RunPod(stuckPod())
	n.cue("fail-DEL")
	for range 2 {
		_, err := n.CRI.RemovePodSandbox(n.Context(), &runtimeapi.RemovePodSandboxRequest{PodSandboxId: pod.ID})
		if err == nil || !strings.Contains(err.Error(), "not now") {
			t.Errorf("removal gave %v", err)
		}
		n.Restart()
		if listed := n.pods(pod.Config.Labels); len(listed) != 1 || listed[0].State == ready {
			t.Fatalf("the pod is listed as %v", listed)
		}
	}
	n.Must(os.Remove(n.cues + "/fail-DEL"))
	n.Must(n.CRI.RemovePod(n.Context(), pod.ID))
	n.WaitBackTo(before) // the host port's rules too, so DEL got the ports that ADD did
}

func TestHungRegistryDelaysOnlyItsPull(t *testing.T) {
	n := newNode(t, daemon.Options{})
	before := n.Snapshot()
	slow := n.Registry.Add("slow", n.BusyboxImage().With(images.Regular("slow", 0o644, "x")))
	n.Registry.Inject(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if !strings.Contains(r.URL.Path, "/slow/blobs/") {
			next.ServeHTTP(w, r)
			return
		}
		_ = os.WriteFile(n.cues+"/hangs", nil, 0o644)
		<-r.Context().Done()
	})
	n.whileHung(func(ctx context.Context) error { _, err := n.CRI.Pull(ctx, slow); return err }, func() {
		n.awaitCue("hangs")
		other := n.Pull("other", n.BusyboxImage().With(images.Regular("other", 0o644, "y")))
		_, err := n.CRI.RemoveImage(n.Context(), &runtimeapi.RemoveImageRequest{Image: &runtimeapi.ImageSpec{Image: other}})
		n.Must(err)
	})
	n.WaitBackTo(before)
}

// deadFileSystem mounts a FUSE file system that has no server, so that each use of it waits, as on
// a lost NFS mount. After revive, each fails.
func (n *node) deadFileSystem() (dir string, revive func()) {
	dir = filepath.Join(n.Daemon.Dir, "dead")
	device, err := os.OpenFile("/dev/fuse", os.O_RDWR, 0)
	if err != nil {
		n.t.Skip("this kernel has no FUSE:", err)
	}
	n.Must(os.Mkdir(dir, 0o755))
	n.Must(syscall.Mount("dead", dir, "fuse", 0, fmt.Sprintf("fd=%d,rootmode=40000,user_id=0,group_id=0,allow_other", device.Fd())))
	revive = sync.OnceFunc(func() { n.Must(errors.Join(device.Close(), syscall.Unmount(dir, syscall.MNT_DETACH))) })
	n.t.Cleanup(revive)
	return dir, revive
}

func TestHungVolumeOrLogFolderDelaysOnlyItsPod(t *testing.T) {
	for _, use := range []string{"volume", "log"} {
		t.Run(use, func(t *testing.T) {
			n := newNode(t, daemon.Options{})
			before := n.Snapshot()
			dead, revive := n.deadFileSystem()
			config, app := kubelet.PodConfig("stuck"), n.script("app", "true")
			if use == "log" {
				config.LogDirectory = dead + "/logs"
			} else {
				app.Mounts[0].HostPath = dead + "/volume"
			}
			pod := n.RunPod(config)
			n.whileHung(func(ctx context.Context) error {
				_, err := n.CRI.CreateContainer(ctx, &runtimeapi.CreateContainerRequest{PodSandboxId: pod.ID, Config: app, SandboxConfig: config})
				return err
			}, func() { time.Sleep(200 * time.Millisecond) }) // too short a wait makes the test weaker, never wrong
			n.wantBusinessAsUsual()
			revive()
			n.Must(n.CRI.RemovePod(n.Context(), pod.ID))
			n.WaitBackTo(before)
		})
	}
}

func TestFrozenContainerDelaysOnlyItselfAndCanBeRemoved(t *testing.T) {
	n := newNode(t, daemon.Options{})
	for file, value := range map[string]string{"freezer.state": "FROZEN", "cgroup.freeze": "1"} {
		if cgroupFile(n.bystander, file) != "" { // a hybrid host has both
			n.freezeAndRemove(file, value)
		}
	}
}

func (n *node) freezeAndRemove(file, value string) {
	before, pod := n.Snapshot(), n.RunPod(kubelet.PodConfig("frozen"))
	id := n.Shell(pod, "app", "exec sleep 1000")
	n.Must(os.WriteFile(cgroupFile(id, file), []byte(value), 0))
	probe := inBackground(func() error {
		_, err := n.CRI.ExecSync(n.Context(), &runtimeapi.ExecSyncRequest{ContainerId: id, Cmd: []string{"true"}, Timeout: 1})
		return err
	})
	n.wantBusinessAsUsual()
	if probe() == nil {
		n.t.Error("a probe of a frozen container succeeded")
	}
	n.Stop(id, 1)
	n.wantExit(id, 137)
	n.Must(n.CRI.RemovePod(n.Context(), pod.ID))
	n.WaitBackTo(before)
}
