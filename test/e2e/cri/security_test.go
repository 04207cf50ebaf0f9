package cri_test

import (
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/images"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/rig"
)

func TestAmbientCapabilitiesSurviveAChangeOfUser(t *testing.T) {
	r, pod := start(t)
	config := idle(r, "c")
	config.Linux.SecurityContext.RunAsUser = &runtimeapi.Int64Value{Value: 1000}
	config.Linux.SecurityContext.Capabilities = &runtimeapi.Capability{
		DropCapabilities: []string{"ALL"}, AddCapabilities: []string{"KILL"}, AddAmbientCapabilities: []string{"CHOWN"},
	}
	id := r.Run(pod, config)
	for _, process := range []string{"1", "self"} {
		same(t, "capabilities of "+process, sh(r, id, "grep ^Cap /proc/"+process+"/status | sed 's/\t0*/ /'"),
			"CapInh: 1 CapPrm: 1 CapEff: 1 CapBnd: 21 CapAmb: 1")
	}
}

func TestAUserNamespaceMapsRootAndVolumesWithoutACopy(t *testing.T) {
	r := rig.New(t, daemon.Options{})
	mapping := []*runtimeapi.IDMapping{{HostId: 200_000, Length: 65536}}
	image := r.BusyboxImage().With(images.Dir("data", 0o755), images.Regular("data/seed", 0o644, ""))
	image.Config.Volumes = map[string]struct{}{"/data": {}}
	reference := r.Pull("app", image)
	for _, podConfig := range []*runtimeapi.PodSandboxConfig{kubelet.PodConfig("own"), kubelet.HostNetworkPodConfig("host")} {
		podConfig.Linux.SecurityContext.NamespaceOptions.UsernsOptions = &runtimeapi.UserNamespace{Uids: mapping, Gids: mapping}
		dir := t.TempDir()
		config := kubelet.ContainerConfig("c", reference, "probe", "pause")
		config.Mounts = []*runtimeapi.Mount{
			{ContainerPath: "/v", HostPath: dir, UidMappings: mapping, GidMappings: mapping},
			{ContainerPath: "/i", Image: &runtimeapi.ImageSpec{Image: reference}, Readonly: true, UidMappings: mapping, GidMappings: mapping},
		}
		id := r.Run(r.RunPod(podConfig), config)

		same(t, "the mapping", sh(r, id, "cat /proc/self/uid_map"), "0 200000 65536")
		same(t, "owners", sh(r, id, "touch /new /v/new /dev/shm/new /data/new; stat -c %u / /bin/probe /etc/hosts /v/new /i/bin/probe /data/seed"), "0 0 0 0 0 0")
		var stat unix.Stat_t
		r.Must(unix.Stat(dir+"/new", &stat))
		same(t, "the owner on the host", stat.Uid, 0)
		r.Exec(id, "test", "-d", "/sys/class/net/lo")
	}
	copies := 0
	r.Must(filepath.WalkDir(r.Daemon.DataDir, func(_ string, entry fs.DirEntry, _ error) error {
		if entry != nil && entry.Name() == "probe" {
			copies++
		}
		return nil
	}))
	same(t, "copies of the image's files on disk", copies, 1)
}

func TestADebugContainerJoinsItsTargetsProcesses(t *testing.T) {
	r, pod := start(t)
	target := r.Run(pod, idle(r, "target"))
	debugger := func(name string) *runtimeapi.ContainerConfig {
		config := kubelet.ContainerConfig(name, r.Busybox(), "sleep", "999")
		config.Linux.SecurityContext.NamespaceOptions = &runtimeapi.NamespaceOption{Pid: runtimeapi.NamespaceMode_TARGET, TargetId: target}
		return config
	}
	id := r.Run(pod, debugger("debug"))
	same(t, "process 1", r.Exec(id, "cat", "/proc/1/comm"), "probe")
	r.Stop(id, 0)
	same(t, "the target's state", r.Status(target).State, runtimeapi.ContainerState_CONTAINER_RUNNING)

	if _, err := r.CRI.Create(r.Context(), r.RunPod(kubelet.PodConfig("other")), debugger("stranger")); err == nil {
		t.Error("a container joined the processes of another pod")
	}
}

func TestSysctlsStayInsideThePod(t *testing.T) {
	r, pod := start(t)
	same(t, "the default", r.Exec(r.Run(pod, idle(r, "c")), "cat", "/proc/sys/net/ipv4/ip_unprivileged_port_start"), "0")

	config := kubelet.HostNetworkPodConfig("host")
	config.Linux.Sysctls = map[string]string{"net.core.somaxconn": "77"}
	_, err := r.CRI.RunPod(r.Context(), config)
	rig.WantError(t, err, codes.InvalidArgument, "net.core.somaxconn")
}

func TestMountOptionsRestrictAVolume(t *testing.T) {
	r, pod := start(t)
	dir := volume(t)
	r.Must(os.WriteFile(dir+"/run", []byte("#!/bin/sh\n"), 0o755))
	config := idle(r, "c")
	config.Mounts = []*runtimeapi.Mount{
		{ContainerPath: "/free", HostPath: dir},
		{ContainerPath: "/strict", HostPath: dir, MountOptions: []string{"noexec", "nosuid", "nodev"}},
	}
	same(t, "exit codes", sh(r, r.Run(pod, config), "/free/run; echo $?; /strict/run; echo $?"), "0 126")
}

func TestPropagationNeedsASharedSource(t *testing.T) {
	r, pod := start(t)
	dir := volume(t)
	r.Must(unix.Mount("tmpfs", dir, "tmpfs", 0, ""))
	t.Cleanup(func() { r.Must(unix.Unmount(dir, 0)) })
	r.Must(unix.Mount("", dir, "", unix.MS_PRIVATE, ""))
	config := idle(r, "c")
	config.Mounts = []*runtimeapi.Mount{{ContainerPath: "/v", HostPath: dir, Propagation: runtimeapi.MountPropagation_PROPAGATION_HOST_TO_CONTAINER}}
	_, err := r.CRI.Create(r.Context(), pod, config)
	rig.WantError(t, err, codes.FailedPrecondition, dir, "not a shared mount")
}

func TestAnImageVolumeShowsItsSubPathOrFailsAsAKubeletExpects(t *testing.T) {
	r, pod := start(t)
	config := idle(r, "c")
	mount := &runtimeapi.Mount{ContainerPath: "/v", Image: &runtimeapi.ImageSpec{Image: r.Busybox()}, Readonly: true, ImageSubPath: "nowhere"}
	config.Mounts = []*runtimeapi.Mount{mount}
	_, err := r.CRI.Create(r.Context(), pod, config)
	rig.WantError(t, err, codes.NotFound, "ImageVolumeMountFailed: create container c", "nowhere")

	mount.ImageSubPath = "etc/group"
	same(t, "a single file", r.Exec(r.Run(pod, config), "cat", "/v")+"\n", images.Group)
}
