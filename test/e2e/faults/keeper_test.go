package faults

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/cri-oci/cri-oci/internal/testnode"
	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/rig"
)

// counter prints 1, 2, 3... until the cue "stop", and exits with 9.
const counter = `i=0; until [ -e /cue/stop ]; do i=$((i+1)); echo $i; done; echo $i >/cue/count; exit 9`

// lostBytes returns how much of counter's output is missing from its log, which must be in order.
func (n *node) lostBytes(id string) (lost int) {
	n.t.Helper()
	text, err := os.ReadFile(n.cues + "/count")
	n.Must(err)
	var count int
	_, err = fmt.Sscan(string(text), &count)
	n.Must(err)
	log := n.Log(id)
	for i := 1; i <= count; i++ {
		line := fmt.Sprintln(i)
		if rest, ok := strings.CutPrefix(log, line); ok {
			log = rest
		} else {
			lost += len(line)
		}
	}
	if log != "" {
		n.t.Errorf("the log has output that is doubled or out of order: %.40q", log)
	}
	return lost
}

// wantOrphanExit expects the true code, or on a kernel that does not keep it, 255.
func (n *node) wantOrphanExit(id string, code int32) {
	n.t.Helper()
	if got := n.WaitExit(id).ExitCode; got != 255 || kernelKeepsExitStatus() {
		n.wantExit(id, code)
	}
}

func kernelKeepsExitStatus() bool {
	release, _ := os.ReadFile("/proc/sys/kernel/osrelease")
	var major, minor int
	_, _ = fmt.Sscanf(string(release), "%d.%d", &major, &minor)
	return major > 6 || major == 6 && minor >= 15
}

func TestContainersOutliveTheKeeperWithABoundedLossOfOutput(t *testing.T) {
	const kills, lossPerKill = 6, 80 << 10
	n := newNode(t, daemon.Options{})
	pod := n.RunPod(kubelet.PodConfig("busy"))
	id := n.Run(pod, n.script("counter", counter))
	waiting := n.Create(pod, n.script("waiting", "echo released"))
	for i := range kills {
		if withDaemon := i%2 == 1; withDaemon {
			n.Daemon.Kill()
			n.Must(n.Daemon.KillKeeper())
			n.Restart()
		} else {
			n.Must(n.Daemon.KillKeeper())
		}
		n.wantBystanderWell()
		n.wantState(id, running)
	}
	n.cue("stop")
	n.wantOrphanExit(id, 9)
	if lost := n.lostBytes(id); lost > kills*lossPerKill {
		t.Errorf("%d bytes of output were lost", lost)
	}
	n.Must(n.CRI.Start(n.Context(), waiting))
	n.WaitLog(waiting, "released")
	n.wantBusinessAsUsual()
}

func TestExitThatNobodySawIsNeverASuccess(t *testing.T) {
	n := newNode(t, daemon.Options{})
	pod := n.RunPod(kubelet.PodConfig("job"))
	before := len(testnode.Processes())
	id := n.Run(pod, n.script("job", "await go; exit 0"))
	n.Daemon.Kill()
	n.Must(n.Daemon.KillKeeper())
	n.cue("go")
	rig.Eventually(t, func() error {
		if left := testnode.Processes(); len(left) > before-3 { // the daemon, the keeper and its stub
			return fmt.Errorf("processes %v are left", left)
		}
		return nil
	})
	n.Restart()
	if got := n.WaitExit(id); got.ExitCode != 255 || got.Reason != "Unknown" {
		t.Errorf("the exit is reported as %d, %q", got.ExitCode, got.Reason)
	}
	n.wantBusinessAsUsual()
}

func TestTerminalOutlivesKeeperOrDaemonButNotBoth(t *testing.T) {
	n := newNode(t, daemon.Options{})
	config := n.script("shell", "trap 'exit 1' HUP; await go; echo still here; await never")
	config.Tty, config.Stdin = true, true
	id := n.Run(n.RunPod(kubelet.PodConfig("terminal")), config)
	n.Must(n.Daemon.KillKeeper())
	n.wantBystanderWell() // so the new keeper has been handed all there is
	n.Restart()
	n.Must(n.Daemon.KillKeeper())
	n.cue("go")
	n.WaitLog(id, "still here\n")
	n.wantState(id, running)

	n.Daemon.Kill()
	n.Must(n.Daemon.KillKeeper())
	n.Restart()
	if got := n.WaitExit(id); got.ExitCode == 0 {
		t.Errorf("a container that was hung up on is reported as %v", got)
	}
}

func TestStoppedKeeperDelaysNoListOrStatus(t *testing.T) {
	n := newNode(t, daemon.Options{})
	pod, keeper := n.RunPod(kubelet.PodConfig("late")), n.Daemon.KeeperPID()
	n.Must(syscall.Kill(keeper, syscall.SIGSTOP))
	config := n.script("app", "exit 4")
	var id string
	result := inBackground(func() (err error) { id, err = n.CRI.Run(n.Context(), pod, config); return err })
	for range 50 {
		n.wantState(n.bystander, running)
		n.PodStatus(pod)
		n.containers("")
	}
	n.Must(syscall.Kill(keeper, syscall.SIGCONT))
	n.Must(result())
	n.wantExit(id, 4)
}
