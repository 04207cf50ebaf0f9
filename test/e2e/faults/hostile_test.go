package faults

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/rig"
)

// throttled keeps a busy container to a fifth of a processor, for the sake of other tests.
func throttled(config *runtimeapi.ContainerConfig) *runtimeapi.ContainerConfig {
	config.Linux.Resources.CpuQuota = 20_000
	return config
}

func TestForkBombUnderItsLimitHarmsNobodyAndIsRemoved(t *testing.T) {
	n := newNode(t, daemon.Options{})
	before, pod := n.Snapshot(), n.RunPod(kubelet.PodConfig("bomb"))
	// The depth bounds it even if the limit should not.
	const bomb = `bomb() { [ $1 = 8 ] || { bomb $(($1+1)) & bomb $(($1+1)) & }; exec sleep 1000; }
		touch /cue/up; await limited; (bomb 0) 2>/dev/null & exec sleep 1000`
	id := n.Run(pod, throttled(n.script("bomb", bomb)))
	n.awaitCue("up")
	n.Must(os.WriteFile(cgroupFile(id, "pids.max"), []byte("20"), 0))
	n.cue("limited")
	rig.Eventually(t, func() error {
		if events, _ := os.ReadFile(cgroupFile(id, "pids.events")); !strings.HasPrefix(string(events), "max ") || string(events) == "max 0\n" {
			return fmt.Errorf("the limit has not been hit: %q", events)
		}
		return nil
	})
	// A probe may find room or not, but it is answered.
	_, _ = n.CRI.ExecSync(n.Context(), &runtimeapi.ExecSyncRequest{ContainerId: id, Cmd: []string{"true"}, Timeout: 5})
	n.wantBusinessAsUsual()
	n.Must(n.CRI.RemovePod(n.Context(), pod.ID))
	n.WaitBackTo(before)
}

func TestFloodsOfOutputHarmNobody(t *testing.T) {
	n := newNode(t, daemon.Options{})
	config := kubelet.PodConfig("flood")
	config.LogDirectory = t.TempDir()
	pod := n.RunPod(config)
	var ids []string
	for name, script := range map[string]string{"endless": "exec cat /dev/zero", "lines": "exec yes ''"} {
		// The flood is formatted and written as any other, but fills no disk.
		flood := throttled(n.script(name, script))
		flood.LogPath = name + ".log"
		n.Must(os.Symlink(os.DevNull, filepath.Join(config.LogDirectory, flood.LogPath)))
		ids = append(ids, n.Run(pod, flood))
	}
	n.wantBusinessAsUsual()
	for _, id := range ids {
		n.wantState(id, running)
		n.Stop(id, 0)
		n.wantExit(id, 137)
	}
}

func TestContainerThatIgnoresSignalsIsKilledWithAllItsChildren(t *testing.T) {
	n := newNode(t, daemon.Options{})
	for _, mode := range []runtimeapi.NamespaceMode{runtimeapi.NamespaceMode_CONTAINER, runtimeapi.NamespaceMode_POD, runtimeapi.NamespaceMode_NODE} {
		config := kubelet.PodConfig("deaf")
		config.Linux.SecurityContext.NamespaceOptions.Pid = mode
		pod := n.RunPod(config)
		before := n.Snapshot()
		id := n.Shell(pod, "app", `trap '' HUP INT TERM QUIT; (setsid sleep 1000 &); sleep 1000 & echo deaf; wait`)
		n.WaitLog(id, "deaf")
		n.Stop(id, 1)
		n.wantExit(id, 137)
		rig.Eventually(t, func() error {
			for _, thing := range n.Snapshot().Since(before) {
				if strings.HasPrefix(thing, "process ") {
					return fmt.Errorf("with PID mode %s, %s is left", mode, thing)
				}
			}
			return nil
		})
	}
	n.wantBystanderWell()
}

func TestSwappingPathsInASharedVolumeReachesNothingOfTheHost(t *testing.T) {
	n := newNode(t, daemon.Options{})
	host, volume := t.TempDir(), t.TempDir()
	n.Must(os.WriteFile(host+"/secret", []byte("the host's"), 0o644))
	pod := n.RunPod(kubelet.PodConfig("racers"))
	// /cue/d is in turn a folder, an absolute link and a relative link to the host's folder.
	swapper := n.Run(pod, n.script("swapper", fmt.Sprintf(`cd /cue; mkdir folder; ln -s %[1]s absolute; ln -s ../../../../../../../..%[1]s relative
		touch up; while :; do for x in folder absolute relative; do mv -T $x d || rm -rf d; mv -T d $x; done 2>/dev/null; done`, host)))
	n.awaitCue("up")
	started := 0
	for i := 0; started < 30 && i < 300; i++ {
		config := n.script(fmt.Sprint("neighbour", i), "cat secret /cue/d/secret "+host+"/secret 2>/dev/null; true")
		config.WorkingDir = "/cue/d"
		config.Mounts = append(config.Mounts, &runtimeapi.Mount{HostPath: volume, ContainerPath: "/cue/d/target"})
		config.Linux.SecurityContext.MaskedPaths = []string{"/cue/d/secret"}
		id, err := n.CRI.Run(n.Context(), pod, config)
		if err != nil { // to refuse is fine
			continue
		}
		started++
		if n.WaitExit(id); n.Log(id) != "" {
			t.Fatalf("a neighbour read %q", n.Log(id))
		}
	}
	n.wantState(swapper, running)
	entries, err := os.ReadDir(host)
	if secret, _ := os.ReadFile(host + "/secret"); err != nil || len(entries) != 1 || string(secret) != "the host's" || started == 0 {
		t.Errorf("after %d starts the host's folder has %v, and its secret is %q: %v", started, entries, secret, err)
	}
	n.Must(n.CRI.RemovePod(n.Context(), pod.ID))
	n.wantBystanderWell()
}
