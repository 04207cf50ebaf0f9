package keeper

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

func TestLastLineWithoutNewlineIsKeptAndGainsNone(t *testing.T) {
	r := newRig(t)
	r.run("a", "echo out; "+await("go")+"printf 'last words' >&2", Streams{})
	r.untilLogged("a", "out")
	r.signal("go")
	r.exit("a")
	r.wantLog("a", "stdout F out", "stderr P last words")
}

func TestNonRootProcessReopensItsStreams(t *testing.T) {
	r := newRig(t)
	const script = `exec setpriv --reuid 1234 --regid 1234 --clear-groups sh -c 'head -n1 /dev/stdin >/dev/stdout && : >/dev/stderr'`
	for _, once := range []bool{false, true} {
		id := fmt.Sprint("once-", once)
		p := r.run(id, script, Streams{Stdin: true, StdinOnce: once})
		r.must(p.Attach(r.ctx, strings.NewReader("hello\n"), nil, nil))
		r.wantCode(id, 0)
		r.wantLog(id, "stdout F hello")
	}
}

func TestRotationLosesAndDoublesNoLine(t *testing.T) {
	r := newRig(t)
	p := r.run("a", counter, Streams{})
	var files []string
	for i := range 20 {
		r.untilLogged("a", "line")
		files = append(files, fmt.Sprint(r.logPath("a"), ".", i))
		r.must(os.Rename(r.logPath("a"), files[i]))
		r.must(p.ReopenLog(r.ctx))
	}
	r.signal("stop")
	r.exit("a")
	r.wantCount(append(files, r.logPath("a"))...)

	r.must(os.Remove(r.logPath("a")))
	err := p.ReopenLog(r.ctx)
	if _, made := os.Stat(r.logPath("a")); !errors.Is(err, errkind.Conflict) || made == nil {
		t.Errorf("ReopenLog after the exit = %v, and a stat of the file = %v", err, made)
	}
}

func TestFullLogDiskDropsOutputAndStopsNobody(t *testing.T) {
	r := newRig(t)
	fill := smallDisk(t, filepath.Dir(r.logPath("a")))
	r.run("a", "echo before; "+await("full")+"seq 200000; touch $W/flooded; "+await("freed")+"echo after", Streams{})
	r.untilLogged("a", "before")
	fill()
	r.signal("full")
	r.untilSignalled("flooded")
	r.untilWarned("no space left on device")
	r.must(os.Remove(filepath.Join(filepath.Dir(r.logPath("a")), "ballast")))
	// Whatever was still in the pipe may fill the disk again.
	r.must(unix.Mount("", filepath.Dir(r.logPath("a")), "", unix.MS_REMOUNT, "size=16m"))
	r.signal("freed")
	r.wantCode("a", 0)
	if records := r.records(r.logPath("a")); records[0] != "stdout F before" || records[len(records)-1] != "stdout F after" {
		t.Errorf("the log runs from %q to %q", records[0], records[len(records)-1])
	}
}

// hangLog makes the log of id a FIFO, whose writer hangs until the result is read.
func (r *rig) hangLog(id string) *os.File {
	r.must(os.MkdirAll(filepath.Dir(r.logPath(id)), 0o700))
	r.must(unix.Mkfifo(r.logPath(id), 0o600))
	reader, err := os.OpenFile(r.logPath(id), os.O_RDONLY|unix.O_NONBLOCK, 0)
	r.must(err)
	r.Cleanup(func() { _ = reader.Close() })
	return reader
}

func TestHungLogDelaysOnlyItsContainerAndNotItsExit(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	reader := r.hangLog("hung")
	r.run("hung", "seq 10000; exit 4", Streams{}) // fits the container's pipe, but not the log's
	r.run("other", "echo fine", Streams{})
	r.wantCode("other", 0)
	r.wantLog("other", "stdout F fine")
	r.wantCode("hung", 4)
	late, err := io.ReadAll(reader)
	if n := strings.Count(string(late), "\n"); err != nil || n != 10000 {
		t.Errorf("once it answered, the log got %d of 10000 lines: %v", n, err)
	}
}

func TestEndlessLineAndFloodDoNotGrowTheKeeper(t *testing.T) {
	r := newRig(t)
	for id, script := range map[string]string{"endless": "head -c 300M /dev/zero", "empty-lines": "yes '' | head -c 20M"} {
		spec, start := r.prepare(id, script, Streams{})
		spec.LogPath = os.DevNull
		r.watch(spec)
		start()
	}
	r.run("other", "echo fine", Streams{})
	r.wantCode("other", 0)
	r.wantCode("endless", 0)
	r.wantCode("empty-lines", 0)
	// Either flood would take hundreds of MiB if it were held. The margin is for the race detector.
	if peak := r.status("VmHWM"); peak > 128<<10 {
		t.Errorf("the keeper grew to %d KiB", peak)
	}
}

// status returns a number from the keeper's /proc/<pid>/status.
func (r *rig) status(field string) (n int) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", r.keeperPID()))
	r.must(err)
	words := strings.Fields(string(text))
	_, err = fmt.Sscan(words[slices.Index(words, field+":")+1], &n)
	r.must(err)
	return n
}

func BenchmarkMillionLines(b *testing.B) {
	r := newRig(b)
	line := strings.Repeat("x", 99) + "\n"
	r.must(os.WriteFile(filepath.Join(r.work, "lines"), []byte(strings.Repeat(line, 1e6)), 0o600))
	for b.Loop() {
		r.run("a", "exec cat $W/lines", Streams{})
		r.exit("a")
		b.StopTimer()
		r.must(errors.Join(r.Forget(r.ctx, "a"), os.Remove(r.logPath("a"))))
		b.StartTimer()
	}
}

func BenchmarkIdleContainers(b *testing.B) {
	r := newRig(b)
	before, n := r.status("RssAnon"), 0
	for b.Loop() {
		n++
		r.run(fmt.Sprint(n), "echo up; exec sleep 600", Streams{})
	}
	b.ReportMetric(float64(r.status("RssAnon")-before)/float64(n), "keeper-KiB/op")
	b.ReportMetric(float64(r.status("Threads")), "threads")
}

func BenchmarkRoundTrip(b *testing.B) {
	r := newRig(b)
	for b.Loop() {
		r.must(r.Forget(r.ctx, "nothing"))
	}
}
