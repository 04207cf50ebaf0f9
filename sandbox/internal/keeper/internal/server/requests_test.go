package server

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/sandbox/internal/keeper/internal/wire"
)

var (
	fuzzedOps = []wire.Op{wire.Watch, wire.Adopt, wire.Wait, wire.ReopenLog, wire.Attach, wire.CloseStdin, wire.Forget, wire.Spawn, "other"}
	fuzzedIDs = []string{"a", "b"}
)

// What a scripted request has, as bits.
const (
	secondID = 1 << iota
	alive
	withStdin
	withStdout
	withOutput
	withExit
	withLog
	withBadFile
)

// A step is a scripted request.
type step struct {
	op  wire.Op
	has byte
}

func TestDescriptorInAnUnusedRoleIsClosedAtForget(t *testing.T) {
	newPlayer(t)(t, []step{{wire.Watch, alive | withOutput}})
}

func TestRepeatedWatchThatForgetOvertakesOpensNoLog(t *testing.T) {
	k, log := newKeeper(wire.Dir(t.TempDir()), &net.UnixListener{}), filepath.Join(t.TempDir(), "log")
	p := k.add(wire.Record{ID: "a", LogPath: log})
	must(t, k.forget("a"))
	p.takeTurn()
	defer p.endTurn()
	must(t, p.createLog())
	if _, err := os.Stat(log); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("the log of a forgotten process is made (%v)", err)
	}
}

func FuzzRequests(f *testing.F) {
	f.Add([]byte{0, alive | withStdin | withStdout | withLog, 4, withOutput, 3, 0, 5, 0, 6, 0})
	f.Add([]byte{1, withStdout | withLog, 0, alive, 2, 0, 1, secondID | withExit, 7, 0, 8, 0})
	play := newPlayer(f)
	f.Fuzz(func(t *testing.T, script []byte) {
		var steps []step
		for i := 0; i+1 < min(len(script), 32); i += 2 {
			steps = append(steps, step{fuzzedOps[int(script[i])%len(fuzzedOps)], script[i+1]})
		}
		play(t, steps)
	})
}

// newPlayer returns a function that sends requests to a new keeper, without waiting for replies.
// Each must be answered once, and when all is forgotten the keeper must hold nothing.
func newPlayer(tb testing.TB) func(*testing.T, []step) {
	poller, err := newPoller()
	must(tb, err)
	children, dir, logs := newChildren(nil), wire.Dir(tb.TempDir()), tb.TempDir()
	return func(t *testing.T, steps []step) {
		before := openDescriptors(t)
		k := newKeeper(dir, &net.UnixListener{})
		k.poller, k.children = poller, children
		ours, theirs := connPair(t)
		go k.serve(theirs)

		unanswered := map[uint64]bool{}
		for i, s := range append(steps, step{wire.Forget, 0}, step{wire.Forget, secondID}) {
			request := scriptedRequest(t, s.op, s.has, logs)
			request.Seq = uint64(i + 1)
			unanswered[request.Seq] = true
			must(t, ours.Send(t.Context(), request))
			request.Files.Close()
		}
		for len(unanswered) > 0 {
			m, err := ours.Receive()
			must(t, err)
			m.Files.Close()
			if m.Op == wire.Reply && !unanswered[m.Seq] {
				t.Fatalf("request %d is answered twice", m.Seq)
			}
			delete(unanswered, m.Seq)
		}
		ours.Close()
		// The fuzzer takes ten seconds for a hang.
		for deadline := time.Now().Add(8 * time.Second); ; time.Sleep(100 * time.Microsecond) {
			if err := leftIn(t, k, before); err == nil || time.Now().After(deadline) {
				must(t, err)
				return
			}
		}
	}
}

// scriptedRequest speaks of the test's own process as one that is alive.
func scriptedRequest(t *testing.T, op wire.Op, has byte, logs string) wire.Message {
	id := fuzzedIDs[has&secondID]
	m := wire.Message{Op: op, ID: id, PID: os.Getpid(), Record: &wire.Record{ID: id, PID: os.Getpid()}, Files: wire.Files{}}
	if has&alive != 0 && op != wire.Wait {
		pidfd, err := unix.PidfdOpen(os.Getpid(), 0)
		must(t, err)
		m.Files[wire.PidFD] = pidfd
	}
	for bit, role := range map[byte]wire.Role{withStdin: wire.Stdin, withStdout: wire.Stdout, withOutput: wire.Output} {
		if has&bit != 0 {
			m.Files[role] = streamWith(t, "a line\nand a half")
		}
	}
	if has&withBadFile != 0 { // one that cannot be polled
		fd, err := unix.Open(os.DevNull, unix.O_RDONLY|unix.O_CLOEXEC, 0)
		must(t, err)
		m.Files[wire.Stderr] = fd
	}
	if has&withExit != 0 && op == wire.Adopt {
		m.Record.Exit = &wire.Exit{Code: 1}
	}
	if has&withLog != 0 {
		m.Record.LogPath = filepath.Join(logs, id)
		must(t, os.RemoveAll(m.Record.LogPath))
	}
	return m
}

// streamWith returns a stream that holds text, and whose other end is closed.
func streamWith(t *testing.T, text string) int {
	var ends [2]int
	must(t, unix.Pipe2(ends[:], unix.O_CLOEXEC|unix.O_NONBLOCK))
	_, err := unix.Write(ends[1], []byte(text))
	must(t, errors.Join(err, unix.Close(ends[1])))
	return ends[0]
}

func connPair(t *testing.T) (ours, theirs *wire.Conn) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	must(t, err)
	open := func(fd int) *wire.Conn {
		file := os.NewFile(uintptr(fd), "socket")
		defer file.Close()
		socket, err := net.FileConn(file)
		must(t, err)
		return wire.NewConn(socket.(*net.UnixConn))
	}
	return open(fds[0]), open(fds[1])
}

func leftIn(t *testing.T, k *keeper, descriptorsBefore int) error {
	files, err := os.ReadDir(string(k.dir))
	must(t, err)
	k.poller.mu.Lock()
	polled := len(k.poller.active)
	k.poller.mu.Unlock()
	k.children.mu.Lock()
	expected := len(k.children.expected)
	k.children.mu.Unlock()
	if descriptors := openDescriptors(t) - descriptorsBefore; len(files)+polled+expected > 0 || descriptors > 0 {
		return fmt.Errorf("the keeper has the files %v, %d registrations, %d expected children and %d more descriptors", files, polled, expected, descriptors)
	}
	return nil
}

func openDescriptors(t *testing.T) int {
	all, err := os.ReadDir("/proc/self/fd")
	must(t, err)
	return len(all)
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
