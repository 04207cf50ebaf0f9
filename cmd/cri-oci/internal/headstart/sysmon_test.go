package headstart

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/testnode"
)

func TestMain(m *testing.M) { testnode.Main(m) }

func read(t *testing.T, path ...string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(path...))
	if err != nil {
		t.Fatal(err)
	}
	return strings.TrimSpace(string(text))
}

// A new Go release may start its threads in another order. The monitor is known by what it does:
// while a goroutine is busy, it is in nanosleep nearly all the time, where others wait in futex.
func TestTheThreadWithSlackIsTheMonitor(t *testing.T) {
	id, found := thread()
	if !found {
		t.Fatal("there is no second thread")
	}
	if got := read(t, "/proc", id, "timerslack_ns"); got != slack {
		t.Errorf("its slack is %s ns, want %s", got, slack)
	}
	if got := read(t, "/proc/self/timerslack_ns"); got == slack {
		t.Error("the main thread has the slack too")
	}
	deadline := time.Now().Add(time.Minute)
	for inARow := 0; inARow < 100; inARow++ {
		if call, _, _ := strings.Cut(read(t, "/proc/self/task", id, "syscall"), " "); call == strconv.Itoa(unix.SYS_FUTEX) {
			inARow = 0
		} else if call != strconv.Itoa(unix.SYS_NANOSLEEP) {
			inARow--
		}
		if time.Now().After(deadline) {
			t.Fatal("it does not sleep as the monitor does")
		}
	}
}
