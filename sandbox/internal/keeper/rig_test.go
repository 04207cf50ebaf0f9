package keeper

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/testnode"
	"github.com/cri-oci/cri-oci/oci"
	"github.com/cri-oci/cri-oci/sandbox/internal/keeper/internal/wire"
)

func TestMain(m *testing.M) {
	var err error
	switch {
	case os.Args[0] == "cri-oci-stub":
		err = forkOnRequest()
	case len(os.Args) == 3 && os.Args[1] == Command:
		err = Main(os.Args[2])
	case len(os.Args) == 3 && os.Args[1] == "visit": // a daemon of another build
		_, err = Open(context.Background(), os.Args[2], func(err error) { fmt.Println(err) })
	default:
		testnode.Main(m)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// forkOnRequest plays oci's nursery: it starts shell scripts as children of its own parent.
// Each waits for the end of descriptor 3 first.
func forkOnRequest() error {
	socket, err := net.FileConn(os.NewFile(3, "socket"))
	if err != nil {
		return err
	}
	for conn := wire.NewConn(socket.(*net.UnixConn)); ; {
		m, err := conn.Receive()
		if err != nil {
			return nil
		}
		f := m.Files
		_, terminal := f[wire.Terminal]
		pid, err := syscall.ForkExec("/bin/sh", []string{"sh", "-c", "read _ <&3; exec 3<&-; " + m.ID}, &syscall.ProcAttr{
			Env:   []string{"PATH=/usr/bin:/bin"},
			Files: []uintptr{uintptr(f[wire.Stdin]), uintptr(f[wire.Stdout]), uintptr(f[wire.Stderr]), uintptr(f[wire.Socket])},
			Sys:   &syscall.SysProcAttr{Cloneflags: unix.CLONE_PARENT, Setsid: true, Setctty: terminal},
		})
		f.Close()
		if err := conn.Send(context.Background(), wire.Message{PID: pid, Error: wire.NewError(err)}); err != nil {
			return err
		}
	}
}

// rig is a keeper's folder, and the client that has it open just now.
type rig struct {
	testing.TB
	*Client
	ctx     context.Context
	folder  string
	work    string // for logs and whatever scripts write; $W in a script
	nursery *wire.Conn

	mu       sync.Mutex
	warnings []string
}

func newRig(t testing.TB) *rig { return newRigIn(t, filepath.Join(t.TempDir(), "keeper")) }

func newRigIn(t testing.TB, folder string) *rig {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Minute)
	r := &rig{TB: t, ctx: ctx, folder: folder, work: t.TempDir()}
	r.open()
	t.Cleanup(func() {
		defer cancel()
		r.Close()
		if pid := r.keeperPID(); pid != 0 {
			r.kill(pid)
		}
		if crash, _ := os.ReadFile(crashLog(wire.Dir(folder))); len(crash) > 0 && !bytes.Contains(crash, []byte("newer cri-oci")) {
			t.Errorf("the keeper crashed:\n%s", crash)
		}
	})
	return r
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) open() {
	r.Helper()
	c, err := Open(r.ctx, r.folder, func(err error) {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.warnings = append(r.warnings, err.Error())
	})
	r.must(err)
	r.Client, r.nursery = c, nil
}

func (r *rig) until(what string, holds func() bool) {
	r.Helper()
	for !holds() {
		if pause(r.ctx, 2*time.Millisecond); r.ctx.Err() != nil {
			r.Fatalf("still waiting until %s; warnings: %q", what, r.warnings)
		}
	}
}

func (r *rig) untilWarned(text string) {
	r.Helper()
	r.until("a warning says "+text, func() bool {
		r.mu.Lock()
		defer r.mu.Unlock()
		return slices.ContainsFunc(r.warnings, func(w string) bool { return strings.Contains(w, text) })
	})
}

// keeperPID returns 0 if there is no keeper.
func (r *rig) keeperPID() int {
	paths, _ := filepath.Glob("/proc/[0-9]*/cmdline")
	for _, path := range paths {
		if args, _ := os.ReadFile(path); bytes.HasSuffix(args, []byte("\x00keeper\x00"+r.folder+"\x00")) {
			pid, _ := strconv.Atoi(filepath.Base(filepath.Dir(path)))
			return pid
		}
	}
	return 0
}

func (r *rig) kill(pid int) {
	r.Helper()
	if pid <= 0 {
		r.Fatal("there is no process to kill")
	}
	_ = unix.Kill(pid, unix.SIGKILL)
	r.untilReaped(pid)
}

func (r *rig) untilReaped(pid int) {
	r.Helper()
	r.until("the process is reaped", func() bool { return unix.Kill(pid, 0) != nil })
}

// killKeeper returns once the client has brought another up to date.
func (r *rig) killKeeper() {
	r.Helper()
	r.kill(r.keeperPID())
	r.must(r.Forget(r.ctx, "nothing"))
	r.nursery = nil
}

func (r *rig) descriptors(pid int) int {
	entries, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", pid))
	r.must(err)
	return len(entries)
}

func (r *rig) spawnNursery() {
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	r.must(err)
	ours, theirs := os.NewFile(uintptr(ends[0]), "ours"), os.NewFile(uintptr(ends[1]), "theirs")
	defer ours.Close()
	defer theirs.Close()
	program, err := os.Open(wire.OwnProgram)
	r.must(err)
	defer program.Close()
	r.must(r.Spawn(r.ctx, program, theirs))
	socket, err := net.FileConn(ours)
	r.must(err)
	r.nursery = wire.NewConn(socket.(*net.UnixConn))
	r.Cleanup(r.nursery.Close)
}

// fork makes a child of the keeper that runs script once start is called.
func (r *rig) fork(script string, stdio oci.Stdio, terminal bool) (p oci.Process, start func()) {
	r.Helper()
	if r.nursery == nil {
		r.spawnNursery()
	}
	gate, opener, err := os.Pipe()
	r.must(err)
	defer gate.Close()
	r.must(unix.SetNonblock(int(gate.Fd()), false))
	null, err := os.OpenFile(os.DevNull, os.O_RDWR, 0)
	r.must(err)
	defer null.Close()
	fd := func(f *os.File) int { return int(cmp.Or(f, null).Fd()) }
	files := wire.Files{wire.Stdin: fd(stdio.Stdin), wire.Stdout: fd(stdio.Stdout), wire.Stderr: fd(stdio.Stderr), wire.Socket: fd(gate)}
	if terminal {
		files[wire.Terminal] = fd(nil)
	}
	r.must(r.nursery.Send(r.ctx, wire.Message{ID: "W=" + r.work + "; " + script, Files: files}))
	reply, err := r.nursery.Receive()
	r.must(err)
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", reply.PID))
	r.must(err)
	started, err := strconv.ParseUint(strings.Fields(string(stat))[21], 10, 64)
	r.must(err)
	r.Cleanup(func() { _ = unix.Kill(-reply.PID, unix.SIGKILL) })
	return oci.Process{PID: reply.PID, StartTime: started}, func() { r.must(opener.Close()) }
}

// prepare does all that comes before Watch.
func (r *rig) prepare(id, script string, streams Streams) (spec Spec, start func()) {
	r.Helper()
	stdio, err := r.NewStdio(id, streams)
	r.must(err)
	spec = Spec{ID: id, Stdio: stdio, LogPath: r.logPath(id), OOMFile: filepath.Join(r.work, "memory.events")}
	if streams.Terminal {
		spec.Terminal, err = os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
		r.must(err)
		r.must(unix.IoctlSetPointerInt(int(spec.Terminal.Fd()), unix.TIOCSPTLCK, 0))
		number, err := unix.IoctlGetInt(int(spec.Terminal.Fd()), unix.TIOCGPTN)
		r.must(err)
		slave, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
		r.must(err)
		stdio.Stdio = oci.Stdio{Stdin: slave, Stdout: slave, Stderr: slave}
	}
	spec.Process, start = r.fork(script, stdio.Stdio, streams.Terminal)
	return spec, start
}

func (r *rig) watch(spec Spec) *Process {
	r.Helper()
	defer spec.Stdio.Close()
	defer spec.Terminal.Close()
	p, err := r.Watch(r.ctx, spec)
	r.must(err)
	return p
}

func (r *rig) run(id, script string, streams Streams) *Process {
	r.Helper()
	spec, start := r.prepare(id, script, streams)
	defer start()
	return r.watch(spec)
}

func (r *rig) exit(id string) Exit {
	r.Helper()
	exits := make(chan Exit, 1)
	r.Process(id).OnExit(func(e Exit) { exits <- e })
	select {
	case e := <-exits:
		return e
	case <-r.ctx.Done():
		r.Fatalf("%s has not ended", id)
		return Exit{}
	}
}

func (r *rig) wantCode(id string, code int) {
	r.Helper()
	if e := r.exit(id); e.Code != code || e.Unknown || e.Time.IsZero() {
		r.Errorf("%s ended with %+v, want code %d", id, e, code)
	}
}

// await is a piece of script that goes on after signal(name).
func await(name string) string { return "until [ -e $W/" + name + " ]; do sleep 0.01; done; " }

func (r *rig) signal(name string) { r.must(os.WriteFile(filepath.Join(r.work, name), nil, 0o600)) }

func (r *rig) untilSignalled(name string) {
	r.Helper()
	r.until("the script makes "+name, func() bool { _, err := os.Stat(filepath.Join(r.work, name)); return err == nil })
}

func (r *rig) logPath(id string) string { return filepath.Join(r.work, "logs", id+".log") }

var recordStart = regexp.MustCompile(`^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{9}Z std(out|err) [FP] `)

// records returns a log's records without their times, and fails on one that is malformed.
func (r *rig) records(path string) (records []string) {
	r.Helper()
	text, err := os.ReadFile(path)
	r.must(err)
	for line := range strings.Lines(string(text)) {
		if !recordStart.MatchString(line) || !strings.HasSuffix(line, "\n") {
			r.Fatalf("%s has the malformed record %.80q", path, line)
		}
		records = append(records, line[31:len(line)-1])
	}
	return records
}

func (r *rig) wantLog(id string, want ...string) {
	r.Helper()
	if got := r.records(r.logPath(id)); !slices.Equal(got, want) {
		r.Errorf("the log of %s has %.200q, want %.200q", id, got, want)
	}
}

func (r *rig) untilLogged(id, text string) {
	r.Helper()
	r.until(id+" logs "+text, func() bool {
		log, _ := os.ReadFile(r.logPath(id))
		return bytes.Contains(log, []byte(text))
	})
}

// counter prints 1, 2, 3... until signal("stop"), with each line in two writes.
const counter = `i=0; until [ -e $W/stop ]; do i=$((i+1)); printf 'line '; echo $i; done; echo $i >$W/count`

// wantCount checks that the files hold all that counter printed, once and in order.
func (r *rig) wantCount(paths ...string) {
	r.Helper()
	n := 0
	for _, path := range paths {
		for _, record := range r.records(path) {
			if n++; record != fmt.Sprint("stdout F line ", n) {
				r.Fatalf("record %d is %q", n, record)
			}
		}
	}
	if printed, _ := os.ReadFile(filepath.Join(r.work, "count")); string(printed) != fmt.Sprintln(n) {
		r.Errorf("%d lines were logged, of %s", n, printed)
	}
}

// smallDisk mounts a tmpfs, and returns a function that fills it.
func smallDisk(t *testing.T, dir string) (fill func()) {
	if err := errors.Join(os.MkdirAll(dir, 0o700), unix.Mount("tmpfs", dir, "tmpfs", 0, "size=256k,nr_inodes=32")); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = unix.Unmount(dir, unix.MNT_DETACH) })
	return func() {
		_ = os.WriteFile(filepath.Join(dir, "ballast"), make([]byte, 1<<20), 0o600)
		for i := range 32 {
			_ = os.WriteFile(filepath.Join(dir, fmt.Sprint("ballast", i)), nil, 0o600)
		}
	}
}
