package daemon

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/cri-oci/cri-oci/test/internal/images"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/registry"
	"github.com/cri-oci/cri-oci/test/internal/tools"
)

// ContainerdOptions vary the peer.
type ContainerdOptions struct {
	// Registry serves the pause image, and stands in for every other registry.
	Registry *registry.Registry
	// Runtime is the path of its runc; the default is the pinned one.
	Runtime string
	// SyncPulls makes a pull return only when the image is safe on disk.
	SyncPulls bool
}

// All that is not named here keeps containerd's default. A nested node may not
// lower an OOM score, hence restrict_oom_score_adj.
const containerdConfig = `version = 4
root = %q
state = %q
imports = []
[plugins.'io.containerd.server.v1.grpc']
address = %[3]q
[plugins.'io.containerd.server.v1.ttrpc']
address = %[4]q
[plugins.'io.containerd.cri.v1.images']
image_pull_with_sync_fs = %[5]t
pinned_images.sandbox = %[6]q
registry.config_path = %[7]q
[plugins.'io.containerd.service.v1.diff-service']
sync_fs = %[5]t
[plugins.'io.containerd.cri.v1.runtime']
restrict_oom_score_adj = true
cni.bin_dirs = [%[8]q]
cni.conf_dir = %[9]q
[plugins.'io.containerd.cri.v1.runtime'.containerd.runtimes.runc]
runtime_type = 'io.containerd.runc.v2'
options.BinaryName = %[10]q
options.SystemdCgroup = %[11]t
`

// NewContainerd prepares containerd on the Bridge network, and does not start it.
func NewContainerd(o ContainerdOptions) (*Daemon, error) {
	binary, err := tools.Path("containerd")
	if err != nil {
		return nil, err
	}
	// The usual pause image is a small static C program that sleeps. So is this.
	// Started through a name of its own, it is not taken for a workload's sleep.
	pause, err := images.Busybox()
	if err != nil {
		return nil, err
	}
	pause.Config.Entrypoint, pause.Config.Cmd = []string{"/bin/busybox", "sleep", "infinity"}, nil
	d, err := prepare()
	if err != nil {
		return nil, err
	}
	d.Args = []string{binary, "--config", d.ConfigFile}
	socket, hosts := strings.TrimPrefix(d.Endpoint, "unix://"), d.Dir+"/hosts"
	config := fmt.Sprintf(containerdConfig, d.DataDir, d.StateDir, socket, socket+".ttrpc",
		o.SyncPulls, o.Registry.Add("containerd/pause", pause), hosts,
		tools.CNIDir(), d.CNIConfDir, o.Runtime, kubelet.CgroupDriver() == "systemd")
	return d, errors.Join(
		os.WriteFile(d.ConfigFile, []byte(config), 0o644),
		os.MkdirAll(hosts+"/_default", 0o755),
		os.WriteFile(hosts+"/_default/hosts.toml", fmt.Appendf(nil, "server = %q\n", "http://"+o.Registry.Host), 0o644),
		d.configure(Bridge),
	)
}
