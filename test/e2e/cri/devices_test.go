package cri_test

import (
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/test/internal/rig"
)

// hostDevice makes a node for a device that containers may not open by default.
func hostDevice(r *rig.Rig, dir string) string {
	path := dir + "/kmsg"
	r.Must(unix.Mknod(path, unix.S_IFCHR|0o666, int(unix.Mkdev(1, 11))))
	return path
}

// canWrite opens the device for writing, and writes nothing.
func canWrite(r *rig.Rig, id, path string) bool {
	return r.TryExec(id, "sh", "-c", "test -c "+path+" && : >"+path).ExitCode == 0
}

func TestADeviceIsPassedWithItsPermissions(t *testing.T) {
	r, pod := start(t)
	device := hostDevice(r, t.TempDir())
	for permissions, want := range map[string]bool{"r": false, "rw": true} {
		config := idle(r, permissions)
		config.Devices = []*runtimeapi.Device{{HostPath: device, ContainerPath: "/dev/passed", Permissions: permissions}}
		id := r.Run(pod, config)
		same(t, "the device's numbers", sh(r, id, "stat -c '%t %T' /dev/passed"), "1 b")
		same(t, "writing with "+permissions, canWrite(r, id, "/dev/passed"), want)
	}
}

func TestACDIDeviceBringsItsNodesMountsVariablesAndHooks(t *testing.T) {
	r, pod := start(t)
	dir := volume(t)
	config := idle(r, "c")
	config.CDIDevices = []*runtimeapi.CDIDevice{{Name: "vendor.example/gpu=0"}}
	r.Must(os.MkdirAll("/var/run/cdi", 0o755))
	t.Cleanup(func() { r.Must(os.RemoveAll("/var/run/cdi")) })
	r.Must(os.WriteFile("/var/run/cdi/broken.json", []byte("{"), 0o644))
	_, err := r.CRI.Create(r.Context(), pod, config)
	rig.WantError(t, err, codes.NotFound, "vendor.example/gpu=0", "broken.json")

	// It is written as an editor on Windows would save it.
	r.Must(os.WriteFile("/var/run/cdi/gpu.yaml", []byte("\ufeff"+strings.ReplaceAll(`cdiVersion: 0.6.0
kind: vendor.example/gpu
devices:
- name: "0"
  containerEdits:
    env: [GPU=0]
    deviceNodes: [{path: /dev/gpu0, hostPath: `+hostDevice(r, dir)+`}]
    mounts: [{hostPath: `+dir+`, containerPath: /driver, options: [bind, ro]}]
    hooks: [{hookName: createContainer, path: /bin/sh, args: [sh, -c, echo hooked >`+dir+`/hook]}]
`, "\n", "\r\n")), 0o644))
	id := r.Run(pod, config)
	same(t, "what it brought", sh(r, id, "echo $GPU; cat /driver/hook"), "0 hooked")
	same(t, "writing to it", canWrite(r, id, "/dev/gpu0"), true)
}
