// Package cri_test checks, through the built binary, what critest leaves out.
package cri_test

import (
	"os"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"golang.org/x/sys/unix"
	"google.golang.org/protobuf/testing/protocmp"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/internal/testnode"
	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/rig"
)

func TestMain(m *testing.M) { testnode.Main(m) }

// start returns a runtime with one ordinary pod.
func start(t *testing.T) (*rig.Rig, kubelet.Pod) {
	r := rig.New(t, daemon.Options{})
	return r, r.RunPod(kubelet.PodConfig("p"))
}

// idle returns a container that waits to be stopped.
func idle(r *rig.Rig, name string) *runtimeapi.ContainerConfig {
	return kubelet.ContainerConfig(name, r.Busybox(), "probe", "pause")
}

func script(r *rig.Rig, name, text string) *runtimeapi.ContainerConfig {
	return kubelet.ContainerConfig(name, r.Busybox(), "sh", "-c", text)
}

// sh runs a script in a container, and returns its output with single spaces between the words.
func sh(r *rig.Rig, id, text string) string {
	return strings.Join(strings.Fields(r.Exec(id, "sh", "-c", text)), " ")
}

func same[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got, protocmp.Transform(), cmpopts.EquateEmpty()); diff != "" {
		t.Errorf("%s differs (-want +got):\n%s", what, diff)
	}
}

// volume returns a folder that any user may enter and write to.
func volume(t *testing.T) string {
	dir := t.TempDir()
	if err := os.Chmod(dir, 0o777); err != nil {
		t.Fatal(err)
	}
	return dir
}

func cgroupV2() bool {
	var fs unix.Statfs_t
	return unix.Statfs("/sys/fs/cgroup", &fs) == nil && fs.Type == unix.CGROUP2_SUPER_MAGIC
}

// byCgroupVersion picks what suits this host.
func byCgroupVersion(v1, v2 string) string {
	if cgroupV2() {
		return v2
	}
	return v1
}
