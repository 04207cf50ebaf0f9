// Package deploy tests what deploy/ ships.
package deploy

import (
	"bytes"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/internal/testnode"
	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/images"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/rig"
	"github.com/cri-oci/cri-oci/test/internal/tools"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func run(t *testing.T, command ...string) string {
	t.Helper()
	output, err := exec.Command(command[0], command[1:]...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", strings.Join(command, " "), err, output)
	}
	return string(bytes.TrimSpace(output))
}

func readFile(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	return string(data)
}

func TestMain(m *testing.M) { testnode.Main(m) }

func TestTheSampleConfigurationShowsTheDefaults(t *testing.T) {
	binary, err := tools.Binary()
	must(t, err)
	sample := readFile(t, "../../deploy/config.toml")
	uncommented := regexp.MustCompile(`(?m)^#(\w)`).ReplaceAllString(sample, "$1")
	file := t.TempDir() + "/config.toml"
	for _, text := range []string{sample, uncommented} {
		must(t, os.WriteFile(file, []byte(text), 0o644))
		if got, want := run(t, binary, "config", "--config", file), run(t, binary, "config"); got != want {
			t.Errorf("the sample gives:\n%s\nand the defaults are:\n%s", got, want)
		}
	}
}

// A kind node is a privileged container with an overlay root and a volume for its data.
func TestCriOCIRunsPodsInsideAPrivilegedContainer(t *testing.T) {
	binary, err := tools.Binary()
	must(t, err)
	r := rig.New(t, daemon.Options{})
	volume := t.TempDir()
	nodeImage := r.Pull("node", r.BusyboxImage().With(images.Regular("bin/cri-oci", 0o755, readFile(t, binary))))
	node := kubelet.ContainerConfig("node", nodeImage, "sh", "-ec", `mkdir -p /run; mount -t tmpfs tmpfs /run
		exec cri-oci serve --listen unix:///var/lib/cri-oci/cri.sock --network builtin`)
	node.Linux = &runtimeapi.LinuxContainerConfig{SecurityContext: &runtimeapi.LinuxContainerSecurityContext{Privileged: true}}
	node.Mounts = []*runtimeapi.Mount{{HostPath: volume, ContainerPath: "/var/lib/cri-oci"}}
	outer := kubelet.HostNetworkPodConfig("kind") // to reach the registry on loopback
	outer.Linux.SecurityContext.Privileged = true
	nodeID := r.Run(r.RunPod(outer), node)
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("the nested daemon's log:\n%s", r.Log(nodeID))
		}
	})

	inner := connect(t, "unix://"+volume+"/cri.sock")
	image, err := inner.Pull(r.Context(), r.Registry.Add("nested", r.BusyboxImage()))
	must(t, err)
	config := kubelet.PodConfig("nested")
	config.LogDirectory, config.Linux.CgroupParent = "", ""
	pod, err := inner.RunPod(r.Context(), config)
	must(t, err)
	id, err := inner.Run(r.Context(), pod, kubelet.ContainerConfig("app", image, "sleep", "999"))
	must(t, err)
	if got := execIn(t, inner, id, "hostname"); got != "nested" {
		t.Errorf("the nested pod's hostname is %q", got)
	}
	must(t, inner.RemovePods(r.Context()))
}

func connect(t *testing.T, endpoint string) *kubelet.Client {
	t.Helper()
	client, err := kubelet.Dial(endpoint)
	must(t, err)
	t.Cleanup(func() { must(t, client.Conn.Close()) })
	rig.Eventually(t, func() error {
		_, err := client.Version(t.Context(), &runtimeapi.VersionRequest{})
		return err
	})
	return client
}

func execIn(t *testing.T, client *kubelet.Client, id string, command ...string) string {
	t.Helper()
	reply, err := client.ExecSync(t.Context(), &runtimeapi.ExecSyncRequest{ContainerId: id, Cmd: command, Timeout: 120})
	must(t, err)
	return strings.TrimSpace(string(reply.Stdout))
}
