//go:build installed

package deploy

import (
	"os"
	"regexp"
	"testing"

	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/rig"
)

// installed is where test/deploy/install-a-clone has installed a clone that it then deleted.
const installed = "../../bin/installed"

func TestTheInstalledUnitsBinaryRunsAPod(t *testing.T) {
	unit := readFile(t, installed+"/usr/local/lib/systemd/system/cri-oci.service")
	binary := regexp.MustCompile(`(?m)^ExecStart=(\S+) serve$`).FindStringSubmatch(unit)[1]
	bin := t.TempDir()
	run(t, "cp", installed+binary, os.Getenv("CRI_OCI_TEST_BIN")+"/probe", bin)
	t.Setenv("CRI_OCI_TEST_BIN", bin)

	r := rig.New(t, daemon.Options{Config: readFile(t, installed+"/etc/cri-oci/config.toml")})
	if r.Daemon.Args[0] != bin+"/cri-oci" {
		t.Fatalf("the daemon is %s, not the installed one: run this test alone", r.Daemon.Args[0])
	}
	r.WaitLog(r.Shell(r.RunPod(kubelet.PodConfig("web")), "app", "echo hello from $(hostname)"), "hello from web")
}
