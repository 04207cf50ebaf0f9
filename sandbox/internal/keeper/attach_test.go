package keeper

import (
	"bufio"
	"context"
	"errors"
	"io"
	"strings"
	"testing"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// attached is a client in conversation with a process.
type attached struct {
	r      *rig
	input  *io.PipeWriter
	output *bufio.Reader
	result chan error
}

func (r *rig) attach(id string) *attached {
	stdin, input := io.Pipe()
	output, stdout := io.Pipe()
	a := &attached{r, input, bufio.NewReader(output), make(chan error, 1)}
	p := r.Process(id)
	go func() {
		a.result <- p.Attach(r.ctx, stdin, stdout, nil)
		_, _ = stdout.Close(), stdin.Close()
	}()
	r.Cleanup(func() { _ = output.Close() })
	a.say("") // is read only once the output is connected
	return a
}

func (a *attached) say(text string) {
	a.r.Helper()
	_, err := io.WriteString(a.input, text)
	a.r.must(err)
}

func (a *attached) hear(want string) {
	a.r.Helper()
	for {
		line, err := a.output.ReadString('\n')
		if strings.TrimSpace(line) == want {
			return
		}
		if err != nil {
			a.r.Fatalf("the output ended before %q: %v", want, <-a.result)
		}
	}
}

func TestSeveralClientsShareInputAndOutput(t *testing.T) {
	r := newRig(t)
	r.run("a", "while read line; do echo got $line; [ $line != quit ] || exit 9; done", Streams{Stdin: true})
	first, second := r.attach("a"), r.attach("a")
	first.say("one\n")
	first.hear("got one")
	second.hear("got one")

	r.must(first.input.Close()) // detaches, and the process's input goes on
	r.must(<-first.result)
	second.say("quit\n")
	second.hear("got quit")
	r.must(<-second.result)
	r.wantCode("a", 9)
	r.wantLog("a", "stdout F got one", "stdout F got quit")
	if err := r.Process("a").Attach(r.ctx, nil, io.Discard, nil); !errors.Is(err, errkind.Conflict) {
		t.Errorf("Attach after the exit = %v", err)
	}
}

func TestStdinOnceEndsTheInputAndKeepsTheOutput(t *testing.T) {
	r := newRig(t)
	p := r.run("a", "wc -c; cat /dev/stdin; printf done >&2", Streams{Stdin: true, StdinOnce: true})
	var stdout, stderr strings.Builder
	r.must(p.Attach(r.ctx, strings.NewReader(strings.Repeat("x", 1<<20)), &stdout, &stderr))
	if stdout.String() != "1048576\n" || stderr.String() != "done" {
		t.Errorf("got %q and %q", stdout.String(), stderr.String())
	}
}

func TestSlowClientIsCutOffAndStallsNothing(t *testing.T) {
	r := newRig(t)
	r.run("a", "read _; head -c 40M /dev/zero", Streams{Stdin: true})
	stuck := r.attach("a")
	stuck.say("\n")
	r.wantCode("a", 0)
	if err := <-stuck.result; !errors.Is(err, errkind.Exhausted) {
		t.Errorf("a client that never reads got %v", err)
	}
	if n := len(r.records(r.logPath("a"))); n != 40<<20/(16<<10) {
		t.Errorf("the log has %d records", n)
	}
}

func TestClientsThatLeaveASilentProcessLeakNothing(t *testing.T) {
	r := newRig(t)
	p := r.run("a", "sleep 600", Streams{Stdin: true})
	before := r.descriptors(r.keeperPID())
	for range 20 {
		r.must(p.Attach(r.ctx, strings.NewReader(""), io.Discard, nil))
	}
	ctx, cancel := context.WithCancel(r.ctx)
	cancel()
	if err := p.Attach(ctx, nil, io.Discard, nil); !errors.Is(err, context.Canceled) {
		t.Errorf("a cancelled Attach = %v", err)
	}
	r.until("the keeper has closed their pipes", func() bool { return r.descriptors(r.keeperPID()) <= before })
}

func TestTerminalIsResizedLoggedAndOutlivesEitherSide(t *testing.T) {
	r := newRig(t)
	r.run("a", "stty -echo; echo ready; while read line; do stty size; done", Streams{Terminal: true, Stdin: true})
	r.untilLogged("a", "ready")
	ask := func(width uint16, want string) {
		r.must(r.Process("a").Resize(width, 24))
		a := r.attach("a")
		a.say("\n")
		a.hear(want)
		r.must(errors.Join(a.input.Close(), <-a.result))
	}
	ask(80, "24 80")
	r.Close()
	r.open()
	ask(90, "24 90")
	r.killKeeper()
	ask(100, "24 100")
	r.wantLog("a", "stdout F ready", "stdout F 24 80", "stdout F 24 90", "stdout F 24 100")
}

func TestAttachedClientOutlivesTheKeeper(t *testing.T) {
	r := newRig(t)
	r.run("a", "read word; while echo $word; do sleep 0.01; done", Streams{Stdin: true, StdinOnce: true})
	a := r.attach("a")
	r.killKeeper()
	a.say("again\n")
	a.hear("again")
}
