//go:build debian

// Package nginx runs a real distribution's web server with nothing of the test
// rig in its way: umoci packs it, skopeo pushes it to docker-registry, and crictl
// runs it on the CNI plugins. `make test-nginx` makes the root with debootstrap.
package nginx

import (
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
	"github.com/cri-oci/cri-oci/test/internal/tools"
)

const (
	registry = "127.0.0.1:5000" // in the node's own network
	image    = registry + "/debian/nginx:1"
)

func TestMain(m *testing.M) { testnode.Main(m) }

func TestDebiansNginxServesAcrossADaemonKill(t *testing.T) {
	startRegistry(t)
	push(t)
	r := rig.New(t, daemon.Options{Network: daemon.Bridge})
	podConfig := kubelet.PodConfig("nginx")
	podConfig.PortMappings = []*runtimeapi.PortMapping{{ContainerPort: 80, HostPort: 8080}}
	podFile, err := r.Daemon.CrictlFile("pod.json", podConfig)
	r.Must(err)
	file, err := r.Daemon.CrictlFile("container.json", kubelet.ContainerConfig("nginx", image))
	r.Must(err)

	r.Crictl("pull", image)
	pod := r.Crictl("runp", podFile)
	id := r.Crictl("create", pod, file, podFile)
	r.Crictl("start", id)
	address := r.Crictl("inspectp", "--output", "go-template", "--template", "{{.status.network.ip}}", pod)
	wantPages := func(when string) {
		for _, at := range []string{address + ":80", "127.0.0.1:8080"} {
			if page := rig.Fetch(t, at); !strings.Contains(page, "Welcome to nginx") {
				t.Errorf("%s, %s serves %q", when, at, page)
			}
		}
	}
	wantPages("at first")
	r.Daemon.Kill()
	wantPages("with no daemon")
	r.Restart()
	wantPages("after the restart")

	if listed := r.Crictl("ps", "--quiet"); listed != id {
		t.Errorf("the new daemon lists %q as running, want %s", listed, id)
	}
	if owner := r.Crictl("exec", "--sync", id, "stat", "-c", "%a %U:%G", "/usr/bin/chage"); owner != "2755 root:shadow" {
		t.Errorf("a set-group-ID program is %s", owner)
	}
	rig.Eventually(t, func() error {
		if log := r.Crictl("logs", id); strings.Count(log, `"GET / HTTP/1.1" 200`) != 6 {
			return fmt.Errorf("the log should have all six requests:\n%s", log)
		}
		return nil
	})
	r.Crictl("stop", "--timeout", "60", id)
	if status := r.Status(id); status.ExitCode != 0 {
		t.Errorf("SIGQUIT ends nginx with code %d", status.ExitCode)
	}
}

func startRegistry(t *testing.T) {
	dir := t.TempDir()
	config := fmt.Sprintf("version: 0.1\nstorage: {filesystem: {rootdirectory: %q}}\nhttp: {addr: %q}\n", dir, registry)
	if err := os.WriteFile(dir+"/config.yml", []byte(config), 0o644); err != nil {
		t.Fatal(err)
	}
	server := exec.Command("docker-registry", "serve", dir+"/config.yml")
	if err := server.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_ = server.Process.Kill()
		_ = server.Wait() // reports the kill
	})
	rig.Fetch(t, registry)
}

func push(t *testing.T) {
	script := exec.Command("sh", "-ec", `
		umoci init --layout layout
		umoci new --image layout:1
		umoci raw add-layer --image layout:1 "$1"
		umoci config --image layout:1 --config.stopsignal SIGQUIT --config.env PATH=/usr/sbin:/usr/bin \
			--config.cmd sh --config.cmd -c \
			--config.cmd 'ln -sf /dev/stdout /var/log/nginx/access.log && exec nginx -g "daemon off;"'
		skopeo copy --dest-tls-verify=false oci:layout:1 "docker://$2"`,
		"push", filepath.Join(tools.Dir(), "debian-nginx.tar"), image)
	script.Dir = t.TempDir()
	if output, err := script.CombinedOutput(); err != nil {
		t.Fatalf("pack and push the image: %v\n%s", err, output)
	}
}
