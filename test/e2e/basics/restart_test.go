package basics

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/rig"
)

func TestContainersOutliveAKilledDaemon(t *testing.T) {
	r := rig.New(t, daemon.Options{})
	pod, cue := r.RunPod(kubelet.PodConfig("web")), t.TempDir()
	onCue := func(name, script string) string {
		config := kubelet.ContainerConfig(name, r.Busybox(), "sh", "-c", "until [ -e /cue/go ]; do sleep 0.05; done; "+script)
		config.Mounts = []*runtimeapi.Mount{{HostPath: cue, ContainerPath: "/cue"}}
		return r.Run(pod, config)
	}
	stays, leaves := onCue("stays", "echo unwatched; sleep 1000"), onCue("leaves", "echo unwatched; exit 9")
	waits := r.Create(pod, kubelet.ContainerConfig("waits", r.Busybox(), "echo", "released"))
	podBefore, before, logs := r.PodStatus(pod), r.Status(stays), []string{r.Status(stays).LogPath, r.Status(leaves).LogPath}

	r.Daemon.Kill()
	r.Must(os.WriteFile(cue+"/go", nil, 0o644))
	for _, path := range logs {
		rig.Eventually(t, func() error {
			if log := r.ReadLog(path); !strings.Contains(log, "unwatched") {
				return fmt.Errorf("with no daemon, the log stays at %q", log)
			}
			return nil
		})
	}
	r.Restart()

	if after := r.Status(stays); !proto.Equal(after, before) {
		t.Errorf("the container was\n%v\nand is\n%v", before, after)
	}
	if after := r.PodStatus(pod); !proto.Equal(after, podBefore) {
		t.Errorf("the pod was\n%v\nand is\n%v", podBefore, after)
	}
	want(t, "the missed exit code", r.WaitExit(leaves).ExitCode, 9)
	want(t, "the host name", r.Exec(stays, "hostname"), "web")
	r.Must(r.CRI.Start(r.Context(), waits))
	r.WaitLog(waits, "released")
	r.Stop(stays, 0)
	want(t, "the exit code", r.Status(stays).ExitCode, 137)
}

func TestAddressesAndHostPortsOutliveTheDaemon(t *testing.T) {
	for name, network := range networks {
		t.Run(name, func(t *testing.T) {
			r := rig.New(t, daemon.Options{Network: network})
			old := webPod(r, "old", 8080)
			r.Must(r.Daemon.Stop())
			want(t, "the page with no daemon", rig.Fetch(t, "127.0.0.1:8080"), "old")
			r.Restart()
			fresh := webPod(r, "new", 8081)
			for address, page := range map[string]string{old: "old", "127.0.0.1:8080": "old", fresh: "new", "127.0.0.1:8081": "new"} {
				want(t, "the page at "+address, rig.Fetch(t, address), page)
			}
			want(t, "whether the two have one address", fresh == old, false)
		})
	}
}
