package faults

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/images"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
)

func TestFoldersAndSocketsAreRootsAloneAndNoneIsAbstract(t *testing.T) {
	n := newNode(t, daemon.Options{})
	pod := n.RunPod(kubelet.HostNetworkPodConfig("host"))
	n.Create(pod, n.script("waiting", "true")) // its process listens for its start
	for _, path := range []string{n.Daemon.DataDir, n.Daemon.StateDir, strings.TrimPrefix(n.Daemon.Endpoint, "unix://"), n.Daemon.StateDir + "/keeper/keeper.sock"} {
		info, err := os.Stat(path)
		n.Must(err)
		if owner := info.Sys().(*syscall.Stat_t); owner.Uid != 0 || info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s has mode %v and owner %d", path, info.Mode(), owner.Uid)
		}
	}
	// An abstract socket has no file mode, and a pod on the node's network could connect to it.
	if sockets := n.Exec(n.Shell(pod, "app", "exec sleep 1000"), "cat", "/proc/net/unix"); strings.Contains(sockets, " @") || !strings.Contains(sockets, "keeper.sock") {
		t.Errorf("the node's sockets are:\n%s", sockets)
	}
}

func TestImagesLabelsTriggerNothing(t *testing.T) {
	n := bareNode(t, daemon.Options{})
	image := n.BusyboxImage()
	image.Config.Labels = map[string]string{"wants-hook": "yes", "cdi.k8s.io/gpu": "vendor.example/gpu=0", "io.kubernetes.container.name": "forged"}
	id := n.Run(n.RunPod(kubelet.PodConfig("labelled")), kubelet.ContainerConfig("app", n.Pull("labelled", image), "true"))
	got := n.WaitExit(id)
	bundle, err := os.ReadFile(filepath.Join(n.Daemon.StateDir, "containers", id, "config.json"))
	n.Must(err)
	for _, word := range []string{"wants-hook", "vendor.example", "forged"} {
		if strings.Contains(fmt.Sprint(got)+string(bundle), word) {
			t.Errorf("the label with %q has reached the container's status or spec", word)
		}
	}
}

func TestValuesInARequestStayValues(t *testing.T) {
	n := newNode(t, daemon.Options{})
	const ttl = "/proc/sys/net/ipv4/ip_default_ttl"
	for _, separator := range []string{"+", ",", ";", "\n"} {
		config := kubelet.PodConfig("sysctl")
		config.Linux.Sysctls = map[string]string{"net.core.somaxconn": "77" + separator + "net.ipv4.ip_default_ttl=7"}
		pod, err := n.CRI.RunPod(n.Context(), config)
		if err != nil && !strings.Contains(err.Error(), "somaxconn") {
			t.Errorf("with %q: %v", separator, err)
		}
		if err == nil && n.Exec(n.Shell(pod, "app", "exec sleep 1000"), "cat", ttl) == "7" {
			t.Errorf("with %q, a value has set a second sysctl", separator)
		}
	}

	config := n.script("home", "cat /etc/passwd")
	config.Envs = []*runtimeapi.KeyValue{{Key: "HOME", Value: []byte("/\nforged:x:0:0::/:/bin/sh")}}
	config.Linux.SecurityContext.RunAsUser = &runtimeapi.Int64Value{Value: 4321}
	id := n.Run(n.RunPod(kubelet.PodConfig("home")), config)
	if n.wantExit(id, 0); n.Log(id) != images.Passwd {
		t.Errorf("/etc/passwd has become %q", n.Log(id))
	}
}

func TestImagesVolumeCopiesNothingOfTheHost(t *testing.T) {
	n := newNode(t, daemon.Options{})
	host := t.TempDir()
	n.Must(os.WriteFile(host+"/secret", nil, 0o644))
	pod := n.RunPod(kubelet.PodConfig("volumes"))
	const up = "/../../../../../../../../../.."
	for i, volume := range []string{up + host, "/absolute", "/relative"} {
		image := n.BusyboxImage().With(images.Symlink("absolute", host), images.Symlink("relative", up[1:]+host))
		image.Config.Volumes = map[string]struct{}{volume: {}}
		name := fmt.Sprint("volume-", i)
		id, err := n.CRI.Run(n.Context(), pod, kubelet.ContainerConfig(name, n.Pull(name, image), "find", "/", "-name", "proc", "-prune", "-o", "-name", "sys", "-prune", "-o", "-name", "secret", "-print"))
		if err != nil { // to refuse is fine
			t.Logf("%s: %v", volume, err)
		} else if n.wantExit(id, 0); n.Log(id) != "" {
			t.Errorf("with the volume %s, the container sees %q", volume, n.Log(id))
		}
	}
	n.Must(filepath.WalkDir(n.Daemon.DataDir, func(path string, _ fs.DirEntry, _ error) error {
		if filepath.Base(path) == "secret" {
			return fmt.Errorf("the host's file was copied to %s", path)
		}
		return nil
	}))
}
