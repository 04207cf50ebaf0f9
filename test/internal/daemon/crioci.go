package daemon

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/cri-oci/cri-oci/internal/testnode"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/tools"
)

// Options vary a cri-oci daemon. The zero value is the release binary on the
// built-in network.
type Options struct {
	Network    Network
	Config     string   // the configuration file's text
	Args, Env  []string // added to those of `serve`
	Failpoints bool     // run the build that has them; see FailpointDir
}

// New prepares cri-oci, and does not start it.
func New(o Options) (*Daemon, error) {
	locate := tools.Binary
	if o.Failpoints {
		locate = tools.FailpointBinary
	}
	binary, err := locate()
	if err != nil {
		return nil, err
	}
	d, err := prepare()
	if err != nil {
		return nil, err
	}
	network := "cni"
	if o.Network == Builtin {
		network = "builtin"
	}
	d.Args = append([]string{
		binary, "serve", "--listen", d.Endpoint, "--data-dir", d.DataDir, "--state-dir", d.StateDir,
		"--config", d.ConfigFile, "--cgroup-driver", kubelet.CgroupDriver(),
		"--network", network, "--cni-conf-dir", d.CNIConfDir, "--cni-bin-dir", tools.CNIDir(),
	}, o.Args...)
	d.Env = append(append(d.Env, "CRI_OCI_FAILPOINTS="+d.FailpointDir()), o.Env...)
	return d, errors.Join(
		os.Mkdir(d.FailpointDir(), 0o755),
		os.WriteFile(d.ConfigFile, []byte(o.Config), 0o644),
		d.configure(o.Network),
	)
}

// FailpointDir returns the folder that internal/failpoint describes.
func (d *Daemon) FailpointDir() string { return d.Dir + "/failpoints" }

// KeeperPID returns the process of this daemon's keeper, or 0 if it has none.
func (d *Daemon) KeeperPID() int {
	for _, pid := range testnode.Processes() {
		args := CommandLine(pid)
		isKeeper := len(args) > 1 && (strings.HasSuffix(args[0], "keeper") || args[1] == "keeper")
		if isKeeper && slices.ContainsFunc(args, func(arg string) bool { return strings.Contains(arg, d.StateDir) }) {
			return pid
		}
	}
	return 0
}

// KillKeeper ends the keeper with SIGKILL, if there is one, and waits for that.
func (d *Daemon) KillKeeper() error {
	pid := d.KeeperPID()
	if pid == 0 {
		return nil
	}
	if err := syscall.Kill(pid, syscall.SIGKILL); err != nil && !errors.Is(err, syscall.ESRCH) {
		return err
	}
	for deadline := time.Now().Add(patience); len(CommandLine(pid)) > 0; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			return fmt.Errorf("keeper %d outlives SIGKILL", pid)
		}
	}
	return nil
}

// CommandLine returns a process's arguments, or none if it has ended.
func CommandLine(pid int) []string {
	data, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", pid))
	return strings.FieldsFunc(string(data), func(r rune) bool { return r == 0 })
}
