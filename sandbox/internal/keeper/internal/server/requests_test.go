package server

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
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

// FuzzRequests sends requests in any order, with any descriptors, and without waiting for replies.
// Each must be answered once, and when all is forgotten the keeper must hold nothing.
func FuzzRequests(f *testing.F) {
	f.Add([]byte{0, alive | withStdin | withStdout | withLog, 4, withOutput, 3, 0, 5, 0, 6, 0})
	f.Add([]byte{1, withStdout | withLog, 0, alive, 2, 0, 1, secondID | withExit, 7, 0, 8, 0})
	poller, err := newPoller()
	must(f, err)
	children, dir, logs := newChildren(nil), wire.Dir(f.TempDir()), f.TempDir()
	f.Fuzz(func(t *testing.T, script []byte) {
		before := openDescriptors(t)
		k := newKeeper(dir, &net.UnixListener{})
		k.poller, k.children = poller, children
		ours, theirs := connPair(t)
		go k.serve(theirs)

		script = slices.Concat(script[:min(len(script), 32)&^1], []byte{6, 0, 6, secondID})
		unanswered := map[uint64]wire.Op{}
		for pair := range slices.Chunk(script, 2) {
			request := scriptedRequest(t, fuzzedOps[int(pair[0])%len(fuzzedOps)], pair[1], logs)
			request.Seq = uint64(len(unanswered) + 1)
			unanswered[request.Seq] = request.Op
			must(t, ours.Send(t.Context(), request))
			request.Files.Close()
		}
		for len(unanswered) > 0 {
			m, err := ours.Receive()
			must(t, err)
			m.Files.Close()
			if _, asked := unanswered[m.Seq]; m.Op == wire.Reply && !asked {
				t.Fatalf("request %d is answered twice", m.Seq)
			}
			delete(unanswered, m.Seq)
		}
		ours.Close()
		for deadline := time.Now().Add(8 * time.Second); ; time.Sleep(100 * time.Microsecond) {
			err := leftIn(t, k, before)
			if err == nil || time.Now().After(deadline) {
				must(t, err)
				return
			}
		}
	})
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
