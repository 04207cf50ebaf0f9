package testnode

import (
	"bufio"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"
)

const envScript = "CRI_OCI_NODE_TEST_SCRIPT"

// The tests run in a node, and make further nodes whose tenant is a shell.
func TestMain(m *testing.M) {
	script := os.Getenv(envScript)
	if script == "" {
		Main(m)
	}
	Enter()
	shell := exec.Command("sh", "-ec", script)
	shell.Stdout, shell.Stderr = os.Stdout, os.Stderr
	if err := shell.Run(); shell.ProcessState == nil {
		fmt.Fprintln(os.Stderr, err)
	}
	os.Exit(shell.ProcessState.ExitCode())
}

func innerNode(t *testing.T, script string) *exec.Cmd {
	t.Helper()
	// A /var/tmp of our own shows only the inner node's files.
	if err := mount(t.TempDir(), "/var/tmp", "", syscall.MS_BIND, ""); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = syscall.Unmount("/var/tmp", syscall.MNT_DETACH) })
	cmd := exec.Command("/proc/self/exe")
	cmd.Env = append(os.Environ(), envInit+"=", envDir+"=", envScript+"="+script)
	cmd.Stderr = os.Stderr
	return cmd
}

func TestNodeStartsEmpty(t *testing.T) {
	if links, err := net.Interfaces(); err != nil || !slices.ContainsFunc(links, func(l net.Interface) bool {
		return l.Name == "lo" && l.Flags&net.FlagUp != 0
	}) || slices.ContainsFunc(links, func(l net.Interface) bool { return l.Name != "lo" && l.Flags&net.FlagUp != 0 }) {
		t.Errorf("links = %v, %v; want only loopback to be up", links, err)
	}
	if entries, err := os.ReadDir("/var/log"); err != nil || len(entries) != 0 {
		t.Errorf("/var/log holds %v, %v", entries, err)
	}
	if got := Processes(); !slices.Equal(got, []int{os.Getpid()}) {
		t.Errorf("processes = %v, want only %d", got, os.Getpid())
	}
}

func TestOwnerExitsWithTenantsStatusAndWritesStayInside(t *testing.T) {
	cmd := innerNode(t, "touch /etc/stray /run/stray /var/lib/stray; exit 7")
	if err := cmd.Run(); cmd.ProcessState.ExitCode() != 7 {
		t.Errorf("the owner ended with %v, want status 7", err)
	}
	for _, file := range []string{"/etc/stray", "/run/stray", "/var/lib/stray"} {
		if _, err := os.Stat(file); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("%s escaped the node: %v", file, err)
		}
	}
}

func TestKilledOwnerLeavesNothing(t *testing.T) {
	script := `setsid sleep 1000 &`
	if !InVM() {
		script += `
		if cd /sys/fs/cgroup/freezer 2>/dev/null; then
			mkdir ice; echo $! >ice/tasks; echo FROZEN >ice/freezer.state
		fi;`
	}
	cmd := innerNode(t, script+" echo ready; sleep 1000")
	stdout, err := cmd.StdoutPipe()
	if err != nil {
		t.Fatal(err)
	}
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	if _, err := bufio.NewReader(stdout).ReadString('\n'); err != nil {
		t.Fatal(err)
	}
	if len(remains()) == 0 {
		t.Fatal("a running node shows no trace, so the check below proves nothing")
	}
	if err := cmd.Process.Kill(); err != nil {
		t.Fatal(err)
	}
	_ = cmd.Wait() // reports the kill
	for deadline := time.Now().Add(time.Minute); len(remains()) > 0; time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("the node left %v", remains())
		}
	}
}

func remains() []string {
	left, _ := filepath.Glob("/var/tmp/*")
	for _, dir := range cgroupsBelow(cgroupRoot) {
		if strings.Contains(dir, "cri-oci-node-") {
			left = append(left, dir)
		}
	}
	for _, pid := range Processes() {
		if pid != os.Getpid() {
			left = append(left, fmt.Sprint("process ", pid))
		}
	}
	return left
}
