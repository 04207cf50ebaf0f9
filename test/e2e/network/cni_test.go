// Package network drives the built binary with the real CNI plugins.
package network

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/internal/testnode"
	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/rig"
)

func TestMain(m *testing.M) { testnode.Main(m) }

func configure(r *rig.Rig, name, text string) {
	r.Must(os.WriteFile(filepath.Join(r.Daemon.CNIConfDir, name), []byte(text), 0o644))
}

func addresses(r *rig.Rig, pod kubelet.Pod) string {
	status := r.PodStatus(pod).Network
	all := []string{status.Ip}
	for _, more := range status.AdditionalIps {
		all = append(all, more.Ip)
	}
	return strings.Join(all, " ")
}

func serve(r *rig.Rig, config *runtimeapi.PodSandboxConfig) kubelet.Pod {
	pod := r.RunPod(config)
	r.Run(pod, kubelet.ContainerConfig("web", r.Busybox(), "probe", "serve", ":80", config.Metadata.Name))
	return pod
}

func wantPage(t *testing.T, address, want string) {
	t.Helper()
	if got := rig.Fetch(t, address); got != want {
		t.Errorf("%s serves %q, want %q", address, got, want)
	}
}

func TestThePodCIDRsOfADualStackNodeOutliveTheDaemon(t *testing.T) {
	for name, network := range map[string]daemon.Network{"builtin": daemon.Builtin, "cni": daemon.NoCNI} {
		t.Run(name, func(t *testing.T) {
			r := rig.New(t, daemon.Options{Network: network})
			configure(r, "10-ranges.conf", `{"cniVersion": "0.3.1", "name": "ranges", "type": "bridge", "isGateway": true,
				"capabilities": {"ipRanges": true}, "ipam": {"type": "host-local"}}`)
			_, err := r.CRI.UpdateRuntimeConfig(r.Context(), &runtimeapi.UpdateRuntimeConfigRequest{
				RuntimeConfig: &runtimeapi.RuntimeConfig{NetworkConfig: &runtimeapi.NetworkConfig{PodCidr: "fd44::/64,10.244.1.0/24"}},
			})
			r.Must(err)
			r.Restart()
			if got := addresses(r, serve(r, kubelet.PodConfig("web"))); got != "10.244.1.2 fd44::2" {
				t.Fatalf("the pod has %s", got)
			}
			wantPage(t, "10.244.1.2:80", "web")
			wantPage(t, "[fd44::2]:80", "web")
		})
	}
}

func TestBandwidthAnnotationsShapeThePod(t *testing.T) {
	r := rig.New(t, daemon.Options{Network: daemon.NoCNI})
	configure(r, "10-shaped.conflist", strings.Replace(daemon.BridgeConfig, `{"type": "portmap"`,
		`{"type": "bandwidth", "capabilities": {"bandwidth": true}}, {"type": "portmap"`, 1))
	config := kubelet.PodConfig("slow")
	config.Annotations["kubernetes.io/ingress-bandwidth"], config.Annotations["kubernetes.io/egress-bandwidth"] = "200M", "300M"
	wantPage(t, addresses(r, serve(r, config))+":80", "slow")
	qdiscs, err := exec.Command("/sbin/tc", "qdisc").Output()
	r.Must(err)
	if !strings.Contains(string(qdiscs), "rate 200Mbit") || !strings.Contains(string(qdiscs), "rate 300Mbit") {
		t.Errorf("the queues are:\n%s", qdiscs)
	}
}

// The rig's leak check is the test: only the first configuration knows the address and the port.
func TestAPodIsRemovedByTheNetworkThatItJoined(t *testing.T) {
	r := rig.New(t, daemon.Options{Network: daemon.Bridge})
	config := kubelet.PodConfig("web")
	config.PortMappings = []*runtimeapi.PortMapping{{ContainerPort: 80, HostPort: 8080}}
	serve(r, config)
	r.Must(os.RemoveAll(r.Daemon.CNIConfDir))
	r.Daemon.Args = append(r.Daemon.Args, "--network", "builtin")
	r.Restart()
	wantPage(t, "127.0.0.1:8080", "web")
	if got := addresses(r, serve(r, kubelet.PodConfig("next"))); got != "10.87.0.2" {
		t.Errorf("a pod on the new network has %s", got)
	}
}

func TestAPodThatFailedOnABadSubnetGoesOnceThatIsCorrected(t *testing.T) {
	r := rig.New(t, daemon.Options{Network: daemon.NoCNI})
	configure(r, "10-test.conflist", strings.Replace(daemon.BridgeConfig, "10.89.0.0/16", "10.89.0.0/33", 1))
	if _, err := r.CRI.RunPod(r.Context(), kubelet.PodConfig("web")); err == nil || !strings.Contains(err.Error(), "10.89.0.0/33") {
		t.Fatalf("starting the pod gives %v", err)
	}
	configure(r, "10-test.conflist", daemon.BridgeConfig)
	r.Must(r.CRI.RemovePods(r.Context()))
}

func TestAPluginThatHangsHoldsUpOnlyItsPodAndDiesWithTheDaemon(t *testing.T) {
	plugins := t.TempDir()
	r := rig.New(t, daemon.Options{Network: daemon.NoCNI, Args: []string{"--cni-bin-dir", plugins}})
	r.Must(os.WriteFile(plugins+"/moody", []byte(`#!/bin/sh
cat >/dev/null
case $CNI_COMMAND$CNI_ARGS in
ADD*=hung*) echo $$ >"$0.pid"; exec sleep 1000 ;;
ADD*) echo '{"ips": [{"address": "192.0.2.7/24"}]}' ;;
esac
`), 0o755))
	configure(r, "10-moody.conflist", strings.Replace(daemon.BridgeConfig, `"type": "portmap"`, `"type": "moody"`, 1))
	before := r.Snapshot()
	failed := make(chan error, 1)
	go func() {
		_, err := r.CRI.RunPod(context.Background(), kubelet.PodConfig("hung"))
		failed <- err
	}()
	rig.Eventually(t, func() error { _, err := os.Stat(plugins + "/moody.pid"); return err })
	if got := addresses(r, r.RunPod(kubelet.PodConfig("other"))); got != "192.0.2.7" {
		t.Errorf("the other pod has %s", got)
	}

	r.Restart()
	if err := <-failed; err == nil {
		t.Error("the pod whose plugin hung has started")
	}
	r.Must(r.CRI.RemovePods(r.Context()))
	r.WaitBackTo(before)
}

func TestTheAddressOfAPodWhoseRecordIsLostIsCollected(t *testing.T) {
	r := rig.New(t, daemon.Options{Network: daemon.Bridge})
	lost, kept := r.RunPod(kubelet.PodConfig("lost")), serve(r, kubelet.PodConfig("kept"))
	lease := "/var/lib/cni/networks/test/" + addresses(r, lost)
	r.Daemon.Kill()
	records, err := filepath.Glob(r.Daemon.DataDir + "/pods/" + lost.ID + "*")
	if _, leaseErr := os.Stat(lease); len(records) != 1 || errors.Join(err, leaseErr) != nil {
		t.Fatalf("the pod has the records %v: %v, %v", records, err, leaseErr)
	}
	r.Must(os.RemoveAll(records[0]))
	r.Restart()
	rig.Eventually(t, func() error {
		if _, err := os.Stat(lease); err == nil {
			return fmt.Errorf("%s is still there", lease)
		}
		return nil
	})
	wantPage(t, addresses(r, kept)+":80", "kept")
}
