package stub

import (
	"context"
	"errors"
	"io"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/pidfd"
)

func fork(t *testing.T, n *Nursery) *Stub {
	t.Helper()
	s, err := n.Fork(t.Context(), 0, nil)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Kill)
	t.Cleanup(n.Close)
	return s
}

func TestABatchStopsAtTheFirstFailureAndNamesIt(t *testing.T) {
	dir := t.TempDir()
	var b Batch
	mkdir := func(name string) Step {
		return b.Call("make "+name, unix.SYS_MKDIRAT, Int(unix.AT_FDCWD), b.String(dir+"/"+name), Int(0o700))
	}
	made := mkdir("a").Result()
	mkdir("a").Tolerate(unix.EEXIST)
	b.SkipNextIfZero(made)
	mkdir("skipped")
	mkdir("none/b").Tolerate(unix.EEXIST)
	mkdir("never")
	_, err := fork(t, new(Nursery)).Run(t.Context(), &b)
	if err == nil || err.Error() != "make none/b: no such file or directory" {
		t.Errorf("got %v", err)
	}
	if entries, _ := os.ReadDir(dir); len(entries) != 1 {
		t.Errorf("the folder holds %v", entries)
	}
	if steps := b.Steps(); !slices.Equal(steps[:2], []string{"make a", "make a"}) {
		t.Errorf("the steps are %q", steps)
	}
}

func TestALargeBatchAndDescriptorsTravelBothWays(t *testing.T) {
	text := strings.Repeat("0123456789", 300_000)
	file, err := os.Create(t.TempDir() + "/file")
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	var b Batch
	fd := b.Import(file)
	b.Call("write", unix.SYS_PWRITE64, fd, b.String(text), Int(len(text)), Int(0))
	b.Call("copy", unix.SYS_DUP, fd).Export()
	outcome, err := fork(t, new(Nursery)).Run(t.Context(), &b)
	if err != nil {
		t.Fatal(err)
	}
	defer outcome.Close()
	if got, err := io.ReadAll(outcome.Files[0]); err != nil || string(got) != text {
		t.Errorf("read %d bytes, %v", len(got), err)
	}
}

func TestAHeldStubEndsWithItsDriverAndRunsNothing(t *testing.T) {
	s, witness := fork(t, new(Nursery)), t.TempDir()+"/ran"
	var b Batch
	b.AwaitResume()
	b.Call("mkdir", unix.SYS_MKDIRAT, Int(unix.AT_FDCWD), b.String(witness), Int(0o700))
	if _, err := s.Load(t.Context(), &b); err != nil {
		t.Fatal(err)
	}
	if err := errors.Join(s.conn.file.Close(), pidfd.Wait(t.Context(), s.process)); err != nil {
		t.Fatal(err)
	}
	if _, err := os.Stat(witness); err == nil {
		t.Error("the rest of the batch ran")
	}
}

func TestACallThatHangsEndsWithItsContext(t *testing.T) {
	s := fork(t, new(Nursery))
	ctx, cancel := context.WithCancel(t.Context())
	go cancel()
	var b Batch
	b.Call("sleep", unix.SYS_PPOLL)
	if _, err := s.Run(ctx, &b); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestADeadNurseryIsReplaced(t *testing.T) {
	var n Nursery
	first := fork(t, &n)
	var exit Batch
	exit.exit()
	if _, err := n.idle.exchange(t.Context(), &exit); !errors.Is(err, ErrGone) {
		t.Fatal(err)
	}
	for _, s := range []*Stub{first, fork(t, &n)} {
		if _, err := s.Run(t.Context(), new(Batch)); err != nil {
			t.Error(err)
		}
	}
}

func TestTextWithANULByteIsNotCutShort(t *testing.T) {
	var b Batch
	b.Call("enter", unix.SYS_CHDIR, b.String("/\x00tmp"))
	if _, err := fork(t, new(Nursery)).Run(t.Context(), &b); err == nil || !strings.Contains(err.Error(), "NUL") {
		t.Errorf("got %v", err)
	}
}
