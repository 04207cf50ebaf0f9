package basics

import (
	"errors"
	"os"
	"testing"

	"google.golang.org/grpc/codes"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/rig"
)

var networks = map[string]daemon.Network{"builtin": daemon.Builtin, "cni": daemon.Bridge}

// webPod serves its name on port 80 and on a host port, and returns its address.
func webPod(r *rig.Rig, name string, hostPort int32) (address string) {
	config := kubelet.PodConfig(name)
	config.PortMappings = []*runtimeapi.PortMapping{{ContainerPort: 80, HostPort: hostPort}}
	pod := r.RunPod(config)
	r.Run(pod, kubelet.ContainerConfig("web", r.Busybox(), "probe", "serve", ":80", name))
	return r.PodStatus(pod).Network.Ip + ":80"
}

func TestPodIsReachedByAddressHostPortAndNeighbour(t *testing.T) {
	for name, network := range networks {
		t.Run(name, func(t *testing.T) {
			r := rig.New(t, daemon.Options{Network: network})
			address := webPod(r, "web", 8080)
			want(t, "the page at the pod's address", rig.Fetch(t, address), "web")
			want(t, "the page at the host port", rig.Fetch(t, "127.0.0.1:8080"), "web")
			client := r.Shell(r.RunPod(kubelet.PodConfig("client")), "app", "sleep 1000")
			want(t, "the page for a neighbour", r.Exec(client, "wget", "-qO-", "http://"+address), "web")
			wantIn(t, r.Exec(client, "ip", "route"), "default via")
		})
	}
}

func TestNetworkIsReadyOnceItsConfigurationAppears(t *testing.T) {
	r := rig.New(t, daemon.Options{Network: daemon.NoCNI})
	want(t, "NetworkReady", condition(r, runtimeapi.NetworkReady), false)
	_, err := r.CRI.RunPod(r.Context(), kubelet.PodConfig("early"))
	rig.WantError(t, err, codes.Unavailable, r.Daemon.CNIConfDir)
	r.WaitLog(r.Shell(r.RunPod(kubelet.HostNetworkPodConfig("installer")), "app", "echo runs"), "runs")

	r.Must(os.WriteFile(r.Daemon.CNIConfDir+"/10-late.conflist", []byte(daemon.BridgeConfig), 0o644))
	waitForNetwork(t, r)
	want(t, "the page", rig.Fetch(t, webPod(r, "late", 0)), "late")
}

func waitForNetwork(t *testing.T, r *rig.Rig) {
	t.Helper()
	rig.Eventually(t, func() error {
		if !condition(r, runtimeapi.NetworkReady) {
			return errors.New("the network is not ready")
		}
		return nil
	})
}
