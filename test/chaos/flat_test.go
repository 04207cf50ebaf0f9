package chaos

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cri-oci/cri-oci/test/internal/leak"
	"github.com/cri-oci/cri-oci/test/internal/rig"
)

const (
	podsPerRound = 300
	// minRounds is the least that shows a trend in memory. A shorter stage is mostly warming up.
	minRounds = 6
	// allowanceKiB is for threads and for the heap's layout. A leak of 1 KiB a pod, which the
	// collector's headroom doubles, exceeds it in a run of 10,000.
	allowanceKiB = 3 << 10
)

// A survivor is a process that lives through a stage, in which only its peer is killed.
type survivor struct {
	name string
	pid  int
	peer victims
	// trimsAfter is how long it may idle before it returns free memory. Readings must not straddle that.
	trimsAfter time.Duration
}

// wantFlat goes on until last pods have lived, in rounds, and measures s when each round has left
// the node idle.
func (w *world) wantFlat(t *testing.T, s survivor, last int, idle leak.Snapshot) {
	first := int(w.begun.Load())
	rounds := max(2, (last-first)/podsPerRound)
	var descriptors, memory []int
	for round := 1; round <= rounds; round++ {
		w.liveUpTo(first+(last-first)*round/rounds, s.peer)
		w.WaitBackTo(idle)
		var open []string
		rig.Eventually(t, func() error {
			// A daemon has one more once it has started a keeper.
			if open = s.descriptors(t); round > 1 && len(open) > descriptors[0]+1 {
				return fmt.Errorf("the %s had %v descriptors, and has these %d: %q", s.name, descriptors, len(open), open)
			}
			return nil
		})
		if rounds >= minRounds {
			time.Sleep(s.trimsAfter)
		}
		descriptors, memory = append(descriptors, len(open)), append(memory, s.memoryKiB(t))
	}
	t.Logf("the %s, after each %d pods: descriptors %v, memory %v KiB", s.name, (last-first)/rounds, descriptors, memory)
	if rounds < minRounds {
		t.Logf("that is too few pods to judge its memory by")
		return
	}
	// The first round warms up. The least of two readings evens out the collector's cycle.
	if early, late := slices.Min(memory[1:3]), slices.Min(memory[rounds-2:]); late > early+allowanceKiB {
		t.Errorf("the %s's memory grew from %d to %d KiB", s.name, early, late)
	}
}

func (s survivor) descriptors(t *testing.T) (targets []string) {
	open, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", s.pid))
	if err != nil {
		t.Fatalf("the %s has not survived: %v", s.name, err)
	}
	for _, fd := range open {
		if target, err := os.Readlink(fmt.Sprintf("/proc/%d/fd/%s", s.pid, fd.Name())); err == nil {
			targets = append(targets, target)
		}
	}
	return targets
}

func (s survivor) memoryKiB(t *testing.T) (size int) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", s.pid))
	if err == nil {
		_, rest, _ := strings.Cut(string(status), "RssAnon:")
		_, err = fmt.Sscan(rest, &size)
	}
	if err != nil {
		t.Fatalf("measure the %s: %v", s.name, err)
	}
	return size
}
