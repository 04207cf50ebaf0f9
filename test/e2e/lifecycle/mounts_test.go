package lifecycle

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/moby/sys/mountinfo"
	"google.golang.org/grpc/codes"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/images"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/rig"
)

func TestImagesVolumeStartsAsACopyAndStaysWritableUnderAReadOnlyRoot(t *testing.T) {
	r := rig.New(t, daemon.Options{})
	image := r.BusyboxImage().With(images.Dir("data", 0o755), images.Regular("data/seed", 0o644, "seed"), images.Dir("given", 0o755), images.Regular("given/seed", 0o644, ""))
	image.Config.Volumes = map[string]struct{}{"/data": {}, "/given/": {}}
	config := kubelet.ContainerConfig("app", r.Pull("volumes", image), "sleep", "1000")
	config.Linux.SecurityContext.ReadonlyRootfs = true
	config.Mounts = []*runtimeapi.Mount{{HostPath: t.TempDir(), ContainerPath: "/given"}, {HostPath: t.TempDir(), ContainerPath: "/data/inner"}}
	id := r.Run(r.RunPod(kubelet.PodConfig("web")), config)

	want(t, "the volume", r.Exec(id, "sh", "-c", "echo ling >>/data/seed; cat /data/seed"), "seedling")
	want(t, "a volume that the request replaces", r.Exec(id, "ls", "/given"), "")
	r.Must(os.WriteFile(config.Mounts[1].HostPath+"/file", []byte("inner"), 0o644))
	want(t, "a mount inside the volume", r.Exec(id, "cat", "/data/inner/file"), "inner")
	for _, path := range []string{"/new", "/etc/resolv.conf", "/etc/hostname"} {
		want(t, "the code of a write to "+path, r.TryExec(id, "touch", path).ExitCode, 1)
	}
}

func TestImagesVolumeHidesNoMountThatALinkLeadsIntoIt(t *testing.T) {
	r := rig.New(t, daemon.Options{})
	image := r.BusyboxImage().With(images.Dir("run", 0o755), images.Dir("var", 0o755), images.Symlink("var/run", "/run"))
	image.Config.Volumes = map[string]struct{}{"/run": {}}
	config, account := kubelet.ContainerConfig("app", r.Pull("volumes", image), "sleep", "1000"), t.TempDir()
	r.Must(os.WriteFile(account+"/namespace", []byte("shop"), 0o644))
	const path = "/var/run/secrets/kubernetes.io/serviceaccount"
	config.Mounts = []*runtimeapi.Mount{{HostPath: account, ContainerPath: path, Readonly: true}}
	id := r.Run(r.RunPod(kubelet.PodConfig("web")), config)
	want(t, "the service account's namespace", r.Exec(id, "cat", path+"/namespace"), "shop")
}

func TestImageMountOutlivesItsImageAndLeavesTheNodesMountTable(t *testing.T) {
	r := rig.New(t, daemon.Options{})
	model := r.Pull("model", images.Shell(images.Dir("weights", 0o755), images.Regular("weights/w", 0o644, "42")))
	reply, err := r.CRI.ImageStatus(r.Context(), &runtimeapi.ImageStatusRequest{Image: &runtimeapi.ImageSpec{Image: model}})
	r.Must(err)
	image := &runtimeapi.ImageSpec{Image: reply.Image.Id}
	pod, config := r.RunPod(kubelet.PodConfig("web")), kubelet.ContainerConfig("app", r.Busybox(), "sleep", "1000")
	config.Mounts = []*runtimeapi.Mount{
		{ContainerPath: "/all", Image: image, Readonly: true},
		{ContainerPath: "/part", Image: image, ImageSubPath: "weights", Readonly: true},
	}
	before := mountCount(t)
	id := r.Run(pod, config)
	want(t, "the node's mounts", mountCount(t), before)
	_, err = r.CRI.RemoveImage(r.Context(), &runtimeapi.RemoveImageRequest{Image: image})
	r.Must(err)
	r.Restart()
	want(t, "the files", r.Exec(id, "cat", "/all/weights/w", "/part/w"), "4242")
	want(t, "the code of a write", r.TryExec(id, "touch", "/part/w").ExitCode, 1)
}

func TestImageMountReplacesAPodsFileAndIsNeverDropped(t *testing.T) {
	r := rig.New(t, daemon.Options{})
	image := &runtimeapi.ImageSpec{Image: r.Pull("names", images.Shell(images.Regular("hosts", 0o644, "10.1.2.3 shop")))}
	pod, config := r.RunPod(kubelet.PodConfig("web")), kubelet.ContainerConfig("app", r.Busybox(), "sleep", "1000")
	config.Mounts = []*runtimeapi.Mount{
		{ContainerPath: "/etc/hosts", Image: image, ImageSubPath: "hosts", Readonly: true},
		{ContainerPath: "/dev/shm", Image: image, Readonly: true},
		{ContainerPath: "/dev/shm", HostPath: t.TempDir()},
	}
	_, err := r.CRI.Create(r.Context(), pod, config)
	rig.WantError(t, err, codes.InvalidArgument, "/dev/shm", "another mount")

	config.Mounts = config.Mounts[:2]
	id := r.Run(pod, config)
	for _, path := range []string{"/etc/hosts", "/dev/shm/hosts"} {
		want(t, path, r.Exec(id, "cat", path), "10.1.2.3 shop")
	}
}

func TestKilledDaemonLeavesNoImageMountInThePodsFolder(t *testing.T) {
	r := rig.New(t, daemon.Options{Failpoints: true})
	pod, before := r.RunPod(kubelet.PodConfig("web")), mountCount(t)
	for _, point := range []string{"container.create.bundle", "container.create.publish"} {
		config := kubelet.ContainerConfig(point, r.Busybox(), "true")
		config.Mounts = []*runtimeapi.Mount{{ContainerPath: "/image", Image: config.Image, Readonly: true}}
		arm(r, point, "kill")
		_, err := r.CRI.Create(r.Context(), pod, config)
		rig.WantError(t, err, codes.Unavailable)
		r.Restart()
		rig.Eventually(t, func() error {
			if now := mountCount(t); now != before {
				return fmt.Errorf("after a kill at %s the node has %d mounts, and had %d", point, now, before)
			}
			return nil
		})
	}
}

func mountCount(t *testing.T) int {
	mounts, err := mountinfo.GetMounts(nil)
	if err != nil {
		t.Fatal(err)
	}
	return len(mounts)
}

func TestNetworkNamespaceIsWhereAgentsAndIPLookForIt(t *testing.T) {
	r := rig.New(t, daemon.Options{})
	agent := kubelet.ContainerConfig("agent", r.Busybox(), "sleep", "1000")
	r.Must(os.MkdirAll("/var/run/netns", 0o755))
	agent.Mounts = []*runtimeapi.Mount{{HostPath: "/var/run/netns", ContainerPath: "/netns", Propagation: runtimeapi.MountPropagation_PROPAGATION_HOST_TO_CONTAINER}}
	agentID := r.Run(r.RunPod(kubelet.HostNetworkPodConfig("agent")), agent)

	pod := r.RunPod(kubelet.PodConfig("web"))
	inode := r.Exec(r.Shell(pod, "app", "exec sleep 1000"), "stat", "-Lc%i", "/proc/self/ns/net")
	want(t, "the namespace that the agent sees", r.Exec(agentID, "stat", "-c%i", "/netns/cni-"+pod.ID), inode)
	addresses, err := exec.Command("ip", "-netns", "cni-"+pod.ID, "address").CombinedOutput()
	if err != nil || !strings.Contains(string(addresses), r.PodStatus(pod).Network.Ip) {
		t.Errorf("ip shows %s, %v", addresses, err)
	}
	stopPod(r, pod.ID)
	want(t, "what the agent sees afterwards", r.Exec(agentID, "ls", "/netns"), "")
}
