package faults

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/moby/sys/mountinfo"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/internal/testnode"
	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/rig"
)

const bootID = "/proc/sys/kernel/random/boot_id"

// halt takes from the node all that a kernel forgets.
func (n *node) halt() {
	n.Daemon.Kill()
	n.Must(n.Daemon.KillKeeper())
	rig.Eventually(n.t, func() error {
		others := slices.DeleteFunc(testnode.Processes(), func(pid int) bool { return pid == os.Getpid() })
		for _, pid := range others {
			_ = syscall.Kill(pid, syscall.SIGKILL)
		}
		if len(others) > 0 {
			return fmt.Errorf("processes %v are left", others)
		}
		return nil
	})
	for _, dir := range []string{n.Daemon.StateDir, n.Daemon.DataDir, "/run/netns"} {
		mounts, err := mountinfo.GetMounts(mountinfo.PrefixFilter(dir))
		n.Must(err)
		for _, m := range slices.Backward(mounts) {
			// One unmount may take another with it, by propagation.
			if err := syscall.Unmount(m.Mountpoint, syscall.MNT_DETACH); !errors.Is(err, syscall.EINVAL) {
				n.Must(err)
			}
		}
	}
	n.Must(os.RemoveAll("/run/netns"))
	var cgroups []string
	_ = filepath.WalkDir("/sys/fs/cgroup", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && strings.Contains(path, "/kubepods/") {
			cgroups = append(cgroups, path)
		}
		return nil
	})
	for _, dir := range slices.Backward(cgroups) {
		rig.Eventually(n.t, func() error { return os.Remove(dir) })
	}
	// The plugins' files are on disk, and stay.
	_ = os.Rename("/var/lib/cni", "/var/lib/cni.kept")
	n.Must(daemon.ResetNetwork())
	_ = os.Rename("/var/lib/cni.kept", "/var/lib/cni")
}

// boot starts the daemon under a new boot ID.
func (n *node) boot() {
	next := filepath.Join(n.t.TempDir(), "boot_id")
	n.Must(os.WriteFile(next, []byte(rand.Text()+"\n"), 0o444))
	n.Must(syscall.Mount(next, bootID, "", syscall.MS_BIND, ""))
	n.Allow("^mount " + bootID)
	n.t.Cleanup(func() { n.Must(syscall.Unmount(bootID, syscall.MNT_DETACH)) })
	n.Restart()
}

// emptyFiles does to a folder what a power cut may do to files that were never flushed.
func emptyFiles(dir string) error {
	return filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		return os.Truncate(path, 0)
	})
}

func TestAfterARebootPodsAreStoppedDebtsPaidAndImagesWhole(t *testing.T) {
	for name, c := range map[string]struct {
		network daemon.Network
		lose    func(stateDir string) error
	}{
		"cni":                {daemon.Bridge, os.RemoveAll},
		"builtin":            {daemon.Builtin, os.RemoveAll},
		"state on disk":      {daemon.Builtin, func(string) error { return nil }},
		"torn state on disk": {daemon.Builtin, emptyFiles},
	} {
		t.Run(name, func(t *testing.T) {
			n := bareNode(t, daemon.Options{Network: c.network})
			config := kubelet.PodConfig("web")
			config.PortMappings = []*runtimeapi.PortMapping{{ContainerPort: 80, HostPort: 8080}}
			config.Linux.SecurityContext.NamespaceOptions.Pid = runtimeapi.NamespaceMode_POD
			pod := n.RunPod(config)
			lease := "/var/lib/cni/networks/test/" + n.PodStatus(pod).Network.Ip
			if _, err := os.Stat(lease); c.network == daemon.Bridge {
				n.Must(err)
			}
			done, server := n.Shell(pod, "done", "exit 5"), n.Shell(pod, "server", "exec probe serve :80 before")
			unstarted := n.Create(pod, n.script("unstarted", "true"))
			n.wantExit(done, 5)

			n.halt()
			n.Must(c.lose(n.Daemon.StateDir))
			n.boot()

			if got := n.PodStatus(pod); got.State == ready {
				t.Errorf("the pod is %v", got)
			}
			for id, code := range map[string]int32{done: 5, server: 255, unstarted: 255} {
				n.wantState(id, exited)
				n.wantExit(id, code)
			}
			rig.Eventually(t, func() error {
				if _, err := os.Stat(lease); err == nil {
					return fmt.Errorf("%s is not released", lease)
				}
				return nil
			})
			// The kubelet's next attempt needs no registry, and gets the same host port.
			n.Registry.Close()
			_, err := n.CRI.StopPodSandbox(n.Context(), &runtimeapi.StopPodSandboxRequest{PodSandboxId: pod.ID})
			n.Must(err)
			config.Metadata.Attempt++
			n.Shell(n.RunPod(config), "again", "exec probe serve :80 after")
			if page := rig.Fetch(t, "127.0.0.1:8080"); page != "after" {
				t.Errorf("the host port answers %q", page)
			}
		})
	}
}
