package cri_test

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"testing"

	"google.golang.org/grpc/codes"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/test/internal/rig"
)

var probes = flag.Int("probes", 1000, "execs after which nothing may have leaked")

func noProcess(r *rig.Rig, id, name string) error {
	if found := r.TryExec(id, "pidof", name); found.ExitCode == 0 {
		return fmt.Errorf("%s still runs as %s", name, found.Stdout)
	}
	return nil
}

func TestATimedOutExecDiesWithAllItsChildren(t *testing.T) {
	r, pod := start(t)
	id := r.Run(pod, idle(r, "c"))
	// On a slow machine the timeout can pass before the children exist, which would prove nothing.
	rig.Eventually(t, func() error {
		_, err := r.CRI.ExecSync(r.Context(), &runtimeapi.ExecSyncRequest{ContainerId: id, Timeout: 1, Cmd: []string{
			"sh", "-c", "/bin/sleep 999 & (setsid sh -c 'touch /escaped; exec /bin/sleep 999' &); /bin/sleep 999",
		}})
		rig.WantError(t, err, codes.DeadlineExceeded, "timeout of 1s")
		if r.TryExec(id, "test", "-e", "/escaped").ExitCode != 0 {
			return errors.New("no child has left the session")
		}
		return nil
	})
	rig.Eventually(t, func() error { return noProcess(r, id, "sleep") })
}

func TestABackgroundChildDoesNotHoldTheReply(t *testing.T) {
	r, pod := start(t)
	id := r.Run(pod, idle(r, "c"))
	const leaveChild = "/bin/sleep 999 & echo $!"
	child := sh(r, id, leaveChild)
	r.Exec(id, "kill", "-0", child)

	s := execute(t, r, &runtimeapi.ExecRequest{ContainerId: id, Stdout: true, Cmd: []string{"sh", "-c", leaveChild}})
	same(t, "exit code", s.exitCode(), 0)
}

func TestExecOutputIsBoundedAndTheCommandFinishes(t *testing.T) {
	r, pod := start(t)
	reply := r.TryExec(r.Run(pod, idle(r, "c")), "sh", "-c", "probe lines 12000 1000 && probe lines 12000 1000 >&2 && exit 3")
	if size := len(reply.Stdout) + len(reply.Stderr); size < 15<<20 || size >= 16<<20 || reply.ExitCode != 3 {
		t.Errorf("got %d bytes and exit code %d", size, reply.ExitCode)
	}
}

func TestProbesLeakNothing(t *testing.T) {
	r, pod := start(t)
	id := r.Run(pod, idle(r, "c"))
	probe := func(count int) {
		for range count / 2 {
			r.Exec(id, "true")
			// A probe that cannot start takes another way out.
			if reply, err := r.CRI.ExecSync(r.Context(), &runtimeapi.ExecSyncRequest{ContainerId: id, Cmd: []string{"/missing"}}); err == nil {
				t.Fatalf("a missing command gave %v", reply)
			}
		}
	}
	probe(10)
	before, descriptors := r.Snapshot(), openDescriptors(r)
	probe(*probes)
	r.WaitBackTo(before)
	rig.Eventually(t, func() error {
		if now := openDescriptors(r); now > descriptors+4 {
			return fmt.Errorf("daemon and keeper had %d descriptors, and have %d", descriptors, now)
		}
		return nil
	})
}

func openDescriptors(r *rig.Rig) (count int) {
	for _, pid := range []int{r.Daemon.PID(), r.Daemon.KeeperPID()} {
		entries, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", pid))
		r.Must(err)
		count += len(entries)
	}
	return count
}
