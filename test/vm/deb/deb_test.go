//go:build vm

// Package deb installs the Debian package on the machine itself, and so runs only
// in a disposable one.
package deb

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/internal/testnode"
	"github.com/cri-oci/cri-oci/test/internal/images"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/registry"
	"github.com/cri-oci/cri-oci/test/internal/rig"
)

const configFile = "/etc/cri-oci/config.toml"

// A machine is the test's view of the node that it runs on.
type machine struct {
	*testing.T
	cri *kubelet.Client
}

func TestAPodLivesThroughARestartAndAnUpgrade(t *testing.T) {
	if !testnode.InVM() {
		t.Fatal("this test changes the machine; run it with `make test-vm`")
	}
	m := machine{T: t}
	m.install("0.0.1")
	m.run("systemd-analyze", "verify", "--man=no", "cri-oci.service")
	m.run("sed", "-i", "s/^#mode = .*/mode = 'builtin'/", configFile)
	m.run("systemctl", "restart", "cri-oci")
	var err error
	m.cri, err = kubelet.Dial("unix:///run/cri-oci/cri-oci.sock")
	m.must(err)
	id, log := m.runCounter()
	scope := "cri-oci-" + id + ".scope"

	for _, step := range []struct {
		name string
		do   func()
	}{
		{"restart", func() { m.run("systemctl", "restart", "cri-oci") }},
		{"reload", func() { m.run("systemctl", "reload", "cri-oci") }},
		{"stop and start", func() {
			m.run("systemctl", "stop", "cri-oci")
			m.awaitMoreOf(log)
			m.run("systemctl", "start", "cri-oci")
		}},
		{"upgrade", func() { m.install("0.0.2") }},
	} {
		step.do()
		t.Log("after the", step.name)
		m.awaitMoreOf(log)
		m.wantRunning(id)
		m.want("active", "systemctl", "is-active", scope)
	}
	version, err := m.cri.Version(t.Context(), &runtimeapi.VersionRequest{})
	if !strings.Contains(version.GetRuntimeVersion(), "0.0.2") {
		t.Errorf("after the upgrade the daemon is %v (%v)", version, err)
	}
	m.want("mode = 'builtin'", "grep", "^mode", configFile)
	m.want("MemoryMax=134217728", "systemctl", "show", "--property=MemoryMax", scope)
	for i, line := range strings.Split(m.run("cat", log), "\n") {
		if !strings.HasSuffix(line, fmt.Sprint(" F ", i)) {
			t.Fatalf("line %d of the log is %q", i, line)
		}
	}

	_, err = m.cri.StopContainer(t.Context(), &runtimeapi.StopContainerRequest{ContainerId: id, Timeout: 60})
	m.must(err)
	if code := m.status(id).ExitCode; code != 42 {
		t.Errorf("the container ended with %d, want its own 42", code)
	}
	m.must(m.cri.RemovePods(t.Context()))
	m.run("dpkg", "--purge", "cri-oci")
	m.want("", "find", "/etc/systemd/system", "/usr/bin", "/usr/lib/systemd/system", "-name", "cri-oci*")
	m.want("", "systemctl", "list-units", "--no-legend", "cri-oci*")
}

func (m machine) install(version string) {
	m.Helper()
	m.run("dpkg", "--install", "/payload/dist/cri-oci_"+version+"_amd64.deb")
	m.want("active", "systemctl", "is-active", "cri-oci")
	m.want("enabled", "systemctl", "is-enabled", "cri-oci")
}

// runCounter starts a container that counts, and returns its ID and its log.
func (m machine) runCounter() (id, log string) {
	config, err := m.cri.RuntimeConfig(m.Context(), &runtimeapi.RuntimeConfigRequest{})
	m.must(err)
	if driver := config.GetLinux(); driver == nil || driver.CgroupDriver != runtimeapi.CgroupDriver_SYSTEMD {
		m.Fatalf("the kubelet is told %v, want the systemd driver", config)
	}
	server := registry.Start()
	defer server.Close()
	busybox, err := images.Busybox()
	m.must(err)
	image, err := m.cri.Pull(m.Context(), server.Add("busybox", busybox))
	m.must(err)
	pod, err := m.cri.RunPod(m.Context(), kubelet.PodConfig("counter"))
	m.must(err)
	container := kubelet.ContainerConfig("app", image, "sh", "-c", `trap 'exit 42' TERM; i=0; while echo $((i++)); do sleep 0.5; done`)
	id, err = m.cri.Run(m.Context(), pod, container)
	m.must(err)
	return id, pod.Config.LogDirectory + "/" + container.LogPath
}

func (m machine) awaitMoreOf(log string) {
	m.Helper()
	before, err := os.Stat(log)
	m.must(err)
	rig.Eventually(m, func() error {
		if now, err := os.Stat(log); err != nil || now.Size() == before.Size() {
			return fmt.Errorf("the log stands still (%w)", err)
		}
		return nil
	})
}

func (m machine) status(id string) (status *runtimeapi.ContainerStatus) {
	m.Helper()
	rig.Eventually(m, func() error { // the client may still be connecting
		reply, err := m.cri.ContainerStatus(m.Context(), &runtimeapi.ContainerStatusRequest{ContainerId: id})
		status = reply.GetStatus()
		return err
	})
	return status
}

func (m machine) wantRunning(id string) {
	m.Helper()
	if state := m.status(id).State; state != runtimeapi.ContainerState_CONTAINER_RUNNING {
		m.Fatalf("the container is %v", state)
	}
	reply, err := m.cri.ExecSync(m.Context(), &runtimeapi.ExecSyncRequest{ContainerId: id, Cmd: []string{"hostname"}, Timeout: 120})
	if string(reply.GetStdout()) != "counter\n" {
		m.Fatalf("an exec gives %v (%v)", reply, err)
	}
}

func (m machine) must(err error) {
	m.Helper()
	if err != nil {
		journal, _ := exec.Command("journalctl", "--unit=cri-oci", "--lines=40").CombinedOutput()
		m.Fatalf("%v\n%s", err, journal)
	}
}

func (m machine) run(command ...string) string {
	m.Helper()
	output, err := exec.Command(command[0], command[1:]...).CombinedOutput()
	if err != nil {
		m.must(fmt.Errorf("%s: %w\n%s", strings.Join(command, " "), err, output))
	}
	return string(bytes.TrimSpace(output))
}

func (m machine) want(output string, command ...string) {
	m.Helper()
	if got := m.run(command...); got != output {
		m.Errorf("%s prints %q, want %q", strings.Join(command, " "), got, output)
	}
}
