package keeper

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/oci"
	"github.com/cri-oci/cri-oci/sandbox/internal/keeper/internal/wire"
)

// kernelKeepsStatus reports whether a pidfd can tell the status of a process that another reaped.
func kernelKeepsStatus(t *testing.T) bool {
	pidfd := -1
	cmd := exec.Command("true")
	cmd.SysProcAttr = &unix.SysProcAttr{PidFD: &pidfd}
	if err := cmd.Run(); err != nil {
		t.Fatal(err)
	}
	defer func() { _ = unix.Close(pidfd) }()
	info := unix.PidfdInfo{Mask: unix.PIDFD_INFO_EXIT}
	return unix.IoctlPidfdInfo(pidfd, &info) == nil && info.Mask&unix.PIDFD_INFO_EXIT != 0
}

func wantOrphanExit(t *testing.T, got Exit, code int) {
	t.Helper()
	want := Exit{Code: 255, Unknown: true, Time: got.Time}
	if kernelKeepsStatus(t) {
		want.Code, want.Unknown = code, false
	}
	if got != want {
		t.Errorf("exit = %+v, want %+v", got, want)
	}
}

func TestLogsAndExitsGoOnWithoutADaemon(t *testing.T) {
	r := newRig(t)
	r.run("stays", counter, Streams{})
	short := r.run("ends", await("down")+"echo unseen; exit 42", Streams{})
	keeper := r.keeperPID()
	r.Close()
	r.signal("down")
	r.untilLogged("ends", "unseen")
	r.untilReaped(short.record.PID)
	r.open()
	r.wantCode("ends", 42)
	if _, ended := r.Process("stays").Exit(); ended || r.keeperPID() != keeper {
		t.Errorf("ended = %v; keeper %d became %d", ended, keeper, r.keeperPID())
	}
	r.signal("stop")
	r.wantCode("stays", 0)
	r.wantCount(r.logPath("stays"))
}

func TestKilledKeeperIsReplacedAndMissesNoExit(t *testing.T) {
	r := newRig(t)
	r.run("before", "exit 1", Streams{})
	r.exit("before")
	r.run("after", await("go")+"echo resumed; exit 3", Streams{})
	during := r.run("during", await("stopped")+"echo unread; exit 2", Streams{})
	exec, start := r.fork(await("go")+"exit 4", oci.Stdio{}, false)
	waited := make(chan Exit)
	go func() {
		e, _ := r.Run(r.ctx, exec, func(context.Context) error { start(); return nil })
		waited <- e
	}()

	r.must(unix.Kill(r.keeperPID(), unix.SIGSTOP))
	r.signal("stopped")
	r.until("it is a zombie", func() bool {
		return !oci.Process{PID: during.record.PID, StartTime: during.record.StartTime}.Alive()
	})
	r.killKeeper()
	r.signal("go")

	r.wantCode("before", 1)
	wantOrphanExit(t, r.exit("during"), 2)
	wantOrphanExit(t, r.exit("after"), 3)
	wantOrphanExit(t, <-waited, 4)
	r.wantLog("during", "stdout F unread")
	r.wantLog("after", "stdout F resumed")

	// The keeper dies with the only copy of the status, before it is asked for it.
	quickExec, startQuick := r.fork("exit 5", oci.Stdio{}, false)
	quick, err := r.Run(r.ctx, quickExec, func(context.Context) error {
		startQuick()
		r.untilReaped(quickExec.PID)
		r.killKeeper()
		return nil
	})
	r.must(err)
	wantOrphanExit(t, quick, 5)
}

func TestContainersOutliveDaemonAndKeeperTogether(t *testing.T) {
	r := newRig(t)
	r.run("writer", await("down")+"echo first; touch $W/wrote; seq 50000; exit 6", Streams{})
	r.run("reader", "read line; echo $line", Streams{Stdin: true})
	lost := r.run("lost", await("down")+"exit 0", Streams{})
	r.Close()
	r.kill(r.keeperPID())
	r.signal("down")
	r.untilSignalled("wrote") // with nobody at the other end, and no SIGPIPE
	r.untilReaped(lost.record.PID)
	r.must(os.WriteFile(r.logPath("reader"), []byte("2026-01-01T00:00:00.0"), 0o600)) // killed in mid-write
	r.open()

	if e := r.exit("lost"); !e.Unknown || e.Code != 255 {
		t.Errorf("an exit that nobody saw is %+v", e)
	}
	wantOrphanExit(t, r.exit("writer"), 6)
	if n := len(r.records(r.logPath("writer"))); n != 50001 {
		t.Errorf("%d of 50001 lines were logged", n)
	}
	r.must(r.Process("reader").Attach(r.ctx, strings.NewReader("no EOF\n"), nil, nil))
	r.exit("reader")
	r.wantLog("reader", "stdout F no EOF")
}

func TestRecordFromBeforeARebootMatchesNoProcess(t *testing.T) {
	r := newRig(t)
	r.run("a", "sleep 600", Streams{})
	r.Close()
	r.kill(r.keeperPID())
	record, err := os.ReadFile(r.dir.Record("a"))
	r.must(err)
	r.must(os.WriteFile(r.dir.Record("a"), bytes.Replace(record, []byte(r.boot), []byte("earlier"), 1), 0o600))
	r.open()
	if e := r.exit("a"); !e.Unknown {
		t.Errorf("exit = %+v", e)
	}
}

func TestFullStateDiskStopsOnlyNewContainers(t *testing.T) {
	folder := t.TempDir()
	fill := smallDisk(t, folder)
	r := newRigIn(t, folder)
	r.run("a", await("go")+"echo on; exit 8", Streams{})
	r.run("b", await("go")+"exit 9", Streams{})
	fill()
	if _, err := r.NewStdio("c", Streams{}); !errors.Is(err, unix.ENOSPC) {
		t.Errorf("NewStdio = %v", err)
	}
	init, _ := r.fork("true", oci.Stdio{}, false)
	if _, err := r.Watch(r.ctx, Spec{ID: "c", Process: init}); !errors.Is(err, unix.ENOSPC) {
		t.Errorf("Watch = %v", err)
	}
	r.must(r.Forget(r.ctx, "c"))
	r.signal("go")
	r.wantCode("a", 8)
	r.wantCode("b", 9)
	r.Close()
	r.until("the keeper has left", func() bool { return r.keeperPID() == 0 })
	r.open()
	r.wantCode("a", 8)
	r.must(r.Forget(r.ctx, "b"))
	r.run("c", "exit 0", Streams{})
	r.wantCode("c", 0)
}

func TestStoredRecordsAreReadAndNewerOnesLeftAlone(t *testing.T) {
	folder := t.TempDir()
	if err := os.CopyFS(folder, os.DirFS("testdata/v1")); err != nil {
		t.Fatal(err)
	}
	r := newRigIn(t, folder)
	if e := r.exit("exited"); e.Code != 137 || e.OOMKills != 1 || e.Time.Unix() != 1767225600 {
		t.Errorf("exit = %+v", e)
	}
	if e := r.exit("running"); !e.Unknown || r.Process("torn") != nil {
		t.Errorf("exit = %+v, IDs = %q", e, r.IDs())
	}
	r.untilWarned("torn.record: the record is damaged")
	r.Close()
	r.until("the keeper has left", func() bool { return r.keeperPID() == 0 })

	const newer = `{"version":2,"id":"next","pid":{"fd":1}}`
	r.must(os.WriteFile(r.dir.Record("next"), []byte(newer), 0o600))
	_, err := Open(r.ctx, folder, func(error) {})
	if !errors.Is(err, errkind.Unsupported) || !strings.Contains(err.Error(), "next.record: the record has format version 2") {
		t.Errorf("Open = %v", err)
	}
	if now, _ := os.ReadFile(r.dir.Record("next")); string(now) != newer {
		t.Errorf("the newer record became %q", now)
	}
}

func TestNewerKeeperIsRefused(t *testing.T) {
	dir := t.TempDir()
	listener, err := net.ListenUnix("unixpacket", &net.UnixAddr{Name: dir + "/keeper.sock"})
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	go func() {
		if socket, err := listener.AcceptUnix(); err == nil {
			_ = wire.NewConn(socket).Send(t.Context(), wire.Message{Op: wire.Hello, Version: wire.Version + 1})
		}
	}()
	if _, err := Open(t.Context(), dir, nil); !errors.Is(err, errkind.Unsupported) || !strings.Contains(err.Error(), "protocol version 2") {
		t.Errorf("Open = %v", err)
	}
}

// otherBuild returns a copy of this program, which the keeper takes for another binary.
func (r *rig) otherBuild() string {
	program, err := os.ReadFile(wire.OwnProgram)
	r.must(err)
	path := filepath.Join(r.work, "other-build")
	r.must(os.WriteFile(path, program, 0o700))
	return path
}

// visit has another build open the folder, and returns its warnings.
func (r *rig) visit(build string) string {
	r.Helper()
	for {
		out, err := exec.Command(build, "visit", r.folder).CombinedOutput()
		if errors.Is(err, unix.ETXTBSY) { // a parallel test forked while the copy was being written
			continue
		}
		if err != nil {
			r.Fatalf("%v: %s", err, out)
		}
		return string(out)
	}
}

func TestUpgradeKeepsEveryChildLineAndTerminal(t *testing.T) {
	stray, err := unix.Dup(2) // as a daemon may inherit one
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = unix.Close(stray) }()
	r := newRig(t)
	other, keeper := r.otherBuild(), r.keeperPID()
	r.run("counter", counter, Streams{})
	r.run("half", "printf 'one\\nha'; "+await("stop")+"echo lf; exit 7", Streams{})
	r.run("terminal", await("stop")+"echo up", Streams{Terminal: true})
	r.untilLogged("half", "one")
	before := r.descriptors(keeper)
	for range 5 {
		r.Close()
		r.visit(other)
		if runs, _ := os.Readlink(fmt.Sprintf("/proc/%d/exe", keeper)); runs != other {
			t.Fatalf("the keeper runs %q", runs)
		}
		r.open()
	}
	r.until("no descriptor is left over", func() bool { return r.descriptors(keeper) <= before })
	r.run("clean", "ls /proc/$$/fd", Streams{})
	r.signal("stop")
	for id, code := range map[string]int{"counter": 0, "half": 7, "terminal": 0, "clean": 0} {
		r.wantCode(id, code)
	}
	r.wantCount(r.logPath("counter"))
	r.wantLog("half", "stdout F one", "stdout F half")
	r.wantLog("terminal", "stdout F up")
	r.wantLog("clean", "stdout F 0", "stdout F 1", "stdout F 2")
}

func TestUpgradeIsPutOffWhileALogHangs(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	reader := r.hangLog("hung")
	r.run("hung", "yes", Streams{})
	r.run("other", await("go")+"echo fine", Streams{})
	r.until("the log hangs", func() bool {
		queued, _ := unix.IoctlGetInt(int(reader.Fd()), unix.TIOCINQ)
		return queued > 0
	})
	r.Close()
	if warnings := r.visit(r.otherBuild()); !strings.Contains(warnings, "hung.log does not answer") {
		t.Errorf("warnings = %q", warnings)
	}
	r.open()
	r.signal("go")
	r.wantCode("other", 0)
	r.wantLog("other", "stdout F fine")
}
