// Package chaos has many clients take pods through their lives, in a seeded random mix of calls,
// while the daemon and the keeper are killed. Each client holds a model of its own pod, and
// compares the runtime with it after every call.
//
// The seed fixes each pod's calls and the order of the kills, but not how the two interleave.
package chaos

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cri-oci/cri-oci/internal/testnode"
	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/rig"
)

var (
	seed  = flag.Uint64("seed", 1, "seed of the calls and the kills")
	pods  = flag.Int("pods", 200, "pod life cycles while processes are killed")
	kills = flag.Int("kills", 20, "kills of the daemon, the keeper or both")
)

const clients = 16

func TestMain(m *testing.M) { testnode.Main(m) }

// world is what the clients share.
type world struct {
	*rig.Rig
	image string

	// Each goes up by one just before a kill, and again once a successor works: see [epoch].
	daemonEpoch, keeperEpoch epoch
	begun                    atomic.Int64 // pods
	calls, cutShort          atomic.Int64
	lostCodes                atomic.Int64 // exits reported as unknown
	failed                   atomic.Bool
}

// An epoch is odd while a process is being killed and replaced.
type epoch struct{ atomic.Int64 }

// calmSince reports whether no kill has overlapped the time since the epoch was start.
func (e *epoch) calmSince(start int64) bool { return start%2 == 0 && e.Load() == start }

func newWorld(t *testing.T) *world {
	w := &world{Rig: rig.New(t, daemon.Options{})}
	w.image = w.Busybox()
	return w
}

// live takes count more pods through their lives. Each must first get a word from admit.
func (w *world) live(count int, admit func(pod int64)) error {
	last := w.begun.Load() + int64(count)
	errs := make([]error, clients)
	var all sync.WaitGroup
	for i := range errs {
		all.Go(func() {
			for !w.failed.Load() {
				n := w.begun.Add(1)
				if n > last {
					w.begun.Add(-1)
					return
				}
				admit(n)
				if errs[i] = newPod(w, n).live(); errs[i] != nil {
					w.failed.Store(true)
				}
			}
		})
	}
	all.Wait()
	return errors.Join(errs...)
}

// kill ends the daemon, the keeper or both, and returns once they are back.
func (w *world) kill(random *rand.Rand) error {
	time.Sleep(time.Duration(random.IntN(20_000)) * time.Microsecond)
	victims := random.IntN(4) // half of the kills are of the daemon alone
	ofDaemon, ofKeeper := victims != 0, victims < 2
	if ofKeeper {
		w.keeperEpoch.Add(1)
		defer w.keeperEpoch.Add(1)
	}
	if ofDaemon {
		w.daemonEpoch.Add(1)
		defer w.daemonEpoch.Add(1)
		w.Daemon.Kill()
	}
	if ofKeeper {
		if err := w.Daemon.KillKeeper(); err != nil {
			return err
		}
	}
	if ofDaemon {
		return w.Daemon.Start()
	}
	for ctx := w.Context(); w.Daemon.KeeperPID() == 0; time.Sleep(time.Millisecond) {
		if ctx.Err() != nil {
			return errors.New("the daemon starts no new keeper")
		}
	}
	return nil
}

func TestRandomKillsLoseNoContainerAndLeakNothing(t *testing.T) {
	w := newWorld(t)
	random := rand.New(rand.NewPCG(*seed, 0))
	// The client that begins every so many pods kills first, while the others are at work.
	var killing sync.Mutex
	var killed int
	var killErr error
	err := w.live(*pods, func(pod int64) {
		n := int64(*kills)
		for range pod*n/int64(*pods) - (pod-1)*n/int64(*pods) {
			killing.Lock()
			killErr = errors.Join(killErr, w.kill(random))
			killed++
			killing.Unlock()
		}
	})
	t.Logf("seed %d: %d pods, %d kills, %d calls of which %d were cut short, %d exit codes lost",
		*seed, w.begun.Load(), killed, w.calls.Load(), w.cutShort.Load(), w.lostCodes.Load())
	w.Must(errors.Join(err, killErr))
	if killed != *kills || w.begun.Load() != int64(*pods) {
		t.Errorf("want %d pods and %d kills", *pods, *kills)
	}
	w.wantEmpty(t)
}

// wantEmpty comes before the rig's own check, which would first remove what is still listed.
func (w *world) wantEmpty(t *testing.T) {
	if left := w.Crictl("pods", "--quiet") + w.Crictl("ps", "--all", "--quiet"); left != "" {
		t.Errorf("the clients removed all that they knew of, and these are listed: %s", left)
	}
}

// A process that is killed cannot show a slow leak, so this half has no kills.
func TestDescriptorsAndMemoryStayFlat(t *testing.T) {
	w := newWorld(t)
	processes := map[string]int{"daemon": w.Daemon.PID(), "keeper": w.Daemon.KeeperPID()}
	w.Must(w.live(*pods/4, func(int64) {})) // fills caches and pools
	idle, first := w.Snapshot(), map[string]usage{}
	for name, pid := range processes {
		first[name] = usageOf(pid)
	}
	w.Must(w.live(*pods*3/4, func(int64) {}))
	w.WaitBackTo(idle)
	for name, pid := range processes {
		rig.Eventually(t, func() error {
			// The allowance is for the heap's swing between collections: 2 KiB a pod in a long run.
			if now := usageOf(pid); now.descriptors > first[name].descriptors || now.memoryKiB > first[name].memoryKiB+16<<10 {
				return fmt.Errorf("the %s grew from %+v to %+v", name, first[name], now)
			}
			return nil
		})
		t.Logf("the %s had %+v after %d pods, and %+v after %d", name, first[name], *pods/4, usageOf(pid), w.begun.Load())
	}
	w.wantEmpty(t)
}

type usage struct{ descriptors, memoryKiB int }

func usageOf(pid int) (u usage) {
	descriptors, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", pid))
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	words := strings.Fields(string(status))
	if err == nil {
		_, err = fmt.Sscan(words[slices.Index(words, "RssAnon:")+1], &u.memoryKiB)
	}
	if err != nil {
		panic(fmt.Errorf("measure process %d: %w", pid, err))
	}
	u.descriptors = len(descriptors)
	return u
}
