// Package daemon runs cri-oci, or containerd as its peer, inside a test node.
// Each daemon has folders of its own, and Close leaves the node as it was.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/moby/sys/mountinfo"
	"google.golang.org/grpc"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/internal/testnode"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/tools"
)

// patience bounds each wait. It has to suit an emulated machine.
const patience = 3 * time.Minute

// A Daemon is a runtime that may be started, killed and started again.
type Daemon struct {
	// Args and Env are used by the next Start.
	Args, Env []string

	Endpoint   string // unix://...
	Dir        string // on disk; holds the paths below, except StateDir
	DataDir    string
	StateDir   string
	CNIConfDir string
	ConfigFile string
	LogFile    string
	Client     *kubelet.Client

	runDir  string // holds the socket and StateDir
	process *os.Process
	exited  chan struct{} // closed when process has ended
	exitErr error         // set before exited is closed
}

func prepare() (*Daemon, error) {
	if !testnode.Inside() {
		return nil, errors.New("a daemon runs only in a test node: call testnode.Main from TestMain")
	}
	dir, err := os.MkdirTemp("", "d")
	if err != nil {
		return nil, err
	}
	run := filepath.Join("/run", filepath.Base(dir))
	d := &Daemon{
		Env:        append(os.Environ(), tools.SearchPath()),
		Endpoint:   "unix://" + run + "/cri.sock",
		Dir:        dir,
		DataDir:    dir + "/data",
		StateDir:   run + "/state",
		CNIConfDir: dir + "/net.d",
		ConfigFile: dir + "/config.toml",
		LogFile:    dir + "/daemon.log",
		runDir:     run,
	}
	d.Client, err = kubelet.Dial(d.Endpoint)
	return d, errors.Join(err, os.Chmod(dir, 0o755), os.Mkdir(run, 0o755), os.Mkdir(d.CNIConfDir, 0o755))
}

// Command returns the daemon's command line, for a test to run by itself.
func (d *Daemon) Command(ctx context.Context) *exec.Cmd {
	cmd := exec.CommandContext(ctx, d.Args[0], d.Args[1:]...)
	cmd.Env = d.Env
	return cmd
}

// Start runs the daemon, and returns once it lists its pods.
func (d *Daemon) Start() error {
	if d.Running() {
		return errors.New("the daemon is running already")
	}
	log, err := os.OpenFile(d.LogFile, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	if err != nil {
		return err
	}
	defer log.Close()
	cmd := d.Command(context.Background())
	cmd.Stdout, cmd.Stderr = log, log
	if err := cmd.Start(); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	exited := make(chan struct{})
	d.process, d.exited = cmd.Process, exited
	go func() {
		d.exitErr = cmd.Wait()
		close(exited)
		cancel()
	}()
	for ; ; time.Sleep(time.Millisecond) {
		_, err := d.Client.ListPodSandbox(ctx, &runtimeapi.ListPodSandboxRequest{}, grpc.WaitForReady(true))
		switch {
		case err == nil:
			return nil
		case !d.Running():
			return fmt.Errorf("the daemon ended at start-up (%s); its log:\n%s", cmd.ProcessState, d.Log())
		case ctx.Err() != nil:
			return fmt.Errorf("the daemon does not answer: %w; its log:\n%s", err, d.Log())
		}
	}
}

// Running reports whether the daemon has been started and has not ended.
func (d *Daemon) Running() bool {
	select {
	case <-d.exited:
		return false
	default:
		return d.process != nil
	}
}

// PID returns the process of the last Start.
func (d *Daemon) PID() int { return d.process.Pid }

// Signal signals the daemon and does not wait.
func (d *Daemon) Signal(s syscall.Signal) error { return d.process.Signal(s) }

// Kill ends the daemon with SIGKILL, if it runs, and waits for that.
func (d *Daemon) Kill() {
	if d.process != nil {
		_ = d.process.Kill() // it may have ended
		<-d.exited
	}
}

// Stop sends SIGTERM and waits. Any exit status but 0 is an error.
func (d *Daemon) Stop() error {
	if err := d.Signal(syscall.SIGTERM); err != nil {
		return err
	}
	select {
	case <-d.exited:
		return d.exitErr
	case <-time.After(patience):
		return errors.New("the daemon outlives SIGTERM")
	}
}

// Log returns all that the daemon has printed.
func (d *Daemon) Log() string {
	data, _ := os.ReadFile(d.LogFile) // absent before the first start
	return string(data)
}

// Close kills the daemon and its keeper, and removes its folders. Remove the
// pods first: they outlive both.
func (d *Daemon) Close() error {
	d.Kill()
	errs := []error{d.KillKeeper(), d.Client.Conn.Close()}
	for _, dir := range []string{d.StateDir, d.runDir, d.Dir} {
		mounts, err := mountinfo.GetMounts(mountinfo.PrefixFilter(dir))
		for _, m := range slices.Backward(mounts) {
			_ = syscall.Unmount(m.Mountpoint, syscall.MNT_DETACH) // RemoveAll reports one that stays
		}
		errs = append(errs, err, os.RemoveAll(dir))
	}
	return errors.Join(errs...)
}
