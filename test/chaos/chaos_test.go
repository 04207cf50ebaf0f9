// Package chaos has many clients take pods through their lives, in a seeded random mix of calls,
// while the daemon and the keeper are killed. Each client holds a model of its own pod, and
// compares the runtime with it after every call.
//
// The seed fixes each pod's calls and the order of the kills, but not how the two interleave.
package chaos

import (
	"errors"
	"flag"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cri-oci/cri-oci/internal/testnode"
	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/rig"
)

var (
	seed  = flag.Uint64("seed", 1, "seed of the calls and the kills")
	pods  = flag.Int("pods", 300, "pod life cycles")
	kills = flag.Int("kills", 30, "kills of the daemon, the keeper or both")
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

	killing sync.Mutex // held for a kill; guards what follows
	random  *rand.Rand
	killed  int
}

// An epoch is odd while a process is being killed and replaced.
type epoch struct{ atomic.Int64 }

// calmSince reports whether no kill has overlapped the time since the epoch was start.
func (e *epoch) calmSince(start int64) bool { return start%2 == 0 && e.Load() == start }

func newWorld(t *testing.T) *world {
	w := &world{Rig: rig.New(t, daemon.Options{}), random: rand.New(rand.NewPCG(*seed, 0))}
	w.image = w.Busybox()
	return w
}

// live takes pods through their lives, up to the one numbered last. Each must first get a word from admit.
func (w *world) live(last int64, admit func(pod int64)) error {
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

// victims are the processes that one kill ends.
type victims struct{ daemon, keeper bool }

// kill returns once the victims are back.
func (w *world) kill(v victims) error {
	time.Sleep(time.Duration(w.random.IntN(20_000)) * time.Microsecond)
	if v.keeper {
		w.keeperEpoch.Add(1)
		defer w.keeperEpoch.Add(1)
	}
	if v.daemon {
		w.daemonEpoch.Add(1)
		defer w.daemonEpoch.Add(1)
		w.Daemon.Kill()
	}
	if v.keeper {
		if err := w.Daemon.KillKeeper(); err != nil {
			return err
		}
	}
	if v.daemon {
		return w.Daemon.Start()
	}
	for ctx := w.Context(); w.Daemon.KeeperPID() == 0; time.Sleep(time.Millisecond) {
		if ctx.Err() != nil {
			return errors.New("the daemon starts no new keeper")
		}
	}
	return nil
}

// liveUpTo goes on until that many pods have lived, with their share of the kills.
func (w *world) liveUpTo(last int, choices ...victims) {
	var killErr error
	// The client that begins every so many pods kills first, while the others are at work.
	err := w.live(int64(last), func(pod int64) {
		n := int64(*kills)
		for range pod*n/int64(*pods) - (pod-1)*n/int64(*pods) {
			w.killing.Lock()
			killErr = errors.Join(killErr, w.kill(choices[w.random.IntN(len(choices))]))
			w.killed++
			w.killing.Unlock()
		}
	})
	w.Must(errors.Join(err, killErr))
}

// A process that is killed cannot show a slow leak. So the run has three equal stages, and each of
// the two processes lives through one of them, while the other keeps dying.
func TestRandomKillsLoseNoContainerAndLeakNothing(t *testing.T) {
	w := newWorld(t)
	defer func() {
		t.Logf("seed %d: %d pods, %d kills, %d calls of which %d were cut short, %d exit codes lost",
			*seed, w.begun.Load(), w.killed, w.calls.Load(), w.cutShort.Load(), w.lostCodes.Load())
	}()
	// It lives through every kill, and keeps the keeper from leaving with a daemon.
	home := w.RunPod(kubelet.PodConfig("resident"))
	resident := w.Run(home, kubelet.ContainerConfig("app", w.image, "sleep", "1000000"))
	w.Exec(resident, "sh", "-c", "until grep -q 1000000 /proc/1/cmdline; do :; done")
	idle := w.Snapshot()

	both := victims{daemon: true, keeper: true}
	w.liveUpTo(*pods/3, both, both, victims{daemon: true}, victims{keeper: true})
	w.wantFlat(t, survivor{name: "keeper", pid: w.Daemon.KeeperPID(), peer: victims{daemon: true}}, *pods*2/3, idle)
	w.wantFlat(t, survivor{name: "daemon", pid: w.Daemon.PID(), peer: victims{keeper: true}, trimsAfter: 2500 * time.Millisecond}, *pods, idle)
	if w.killed != *kills || w.begun.Load() != int64(*pods) {
		t.Errorf("want %d pods and %d kills", *pods, *kills)
	}

	w.Exec(resident, "sh", "-c", "echo still here >/proc/1/fd/1")
	w.WaitLog(resident, "still here")
	w.Must(w.CRI.RemovePod(w.Context(), home.ID))
	// The rig's own check would first remove what is still listed.
	if left := w.Crictl("pods", "--quiet") + w.Crictl("ps", "--all", "--quiet"); left != "" {
		t.Errorf("the clients removed all that they knew of, and these are listed: %s", left)
	}
}
