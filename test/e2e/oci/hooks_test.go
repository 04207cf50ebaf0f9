package oci_test

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/test/internal/leak"
)

func shellHook(script string) specs.Hook {
	return specs.Hook{Path: "/bin/sh", Args: []string{"sh", "-c", script}, Env: []string{"PATH=/usr/bin:/bin"}}
}

var hookKinds = []string{"prestart", "createRuntime", "createContainer", "startContainer", "poststart", "poststop"}

// hook adds a script, which finds a folder that all hooks share in $SHARED.
func (b *bundle) hook(kind, script string) *specs.Hook {
	if b.spec.Hooks == nil {
		b.spec.Hooks = &specs.Hooks{}
	}
	h := b.spec.Hooks
	list := map[string]*[]specs.Hook{
		"prestart":      &h.Prestart, //nolint:staticcheck // It is deprecated, and still part of the specification.
		"createRuntime": &h.CreateRuntime, "createContainer": &h.CreateContainer,
		"startContainer": &h.StartContainer, "poststart": &h.Poststart, "poststop": &h.Poststop,
	}[kind]
	hook, shared := shellHook(script), b.path("rootfs/tmp")
	if kind == "startContainer" {
		shared = "/tmp"
	}
	hook.Env = append(hook.Env, "SHARED="+shared)
	*list = append(*list, hook)
	return &(*list)[len(*list)-1]
}

// traceHooks gives each kind a hook that adds its name to the trace.
func (b *bundle) traceHooks() {
	for _, kind := range hookKinds {
		b.hook(kind, "echo "+kind+" >> $SHARED/trace")
	}
}

func (b *bundle) wantTrace(kinds ...string) {
	b.t.Helper()
	trace, _ := os.ReadFile(b.path("rootfs/tmp/trace")) // No hook may have run.
	wantLines(b.t, string(trace), kinds...)
}

func TestHooksRunInOrder(t *testing.T) {
	b := newBundle(t, "cp /tmp/trace /tmp/seen")
	b.traceHooks()
	b.hook("createRuntime", "echo second >> $SHARED/trace")
	created := []string{"prestart", "createRuntime", "second", "createContainer"}
	b.create()
	b.wantTrace(created...)
	b.ok("start", b.id)
	b.wantTrace(append(created, "startContainer", "poststart")...)
	b.waitStatus(specs.StateStopped)
	wantContains(t, read(t, b.path("rootfs/tmp/seen")), "startContainer")
	b.ok("delete", b.id)
	b.wantTrace(append(created, "startContainer", "poststart", "poststop")...)
}

func TestHooksGetTheStateInTheirProperNamespaces(t *testing.T) {
	b := newBundle(t, forever)
	b.spec.Annotations = map[string]string{"key": "value"}
	for _, kind := range hookKinds {
		b.hook(kind, fmt.Sprintf(`cd $SHARED; cat > %[1]s.state; readlink /proc/self/ns/net /proc/self/ns/mnt > %[1]s.ns 2> /dev/null ||
			for ns in net mnt; do readlink /proc/self/ns/$ns; done > %[1]s.ns; if [ -e /bin/probe ]; then touch %[1]s.pivoted; fi`, kind))
	}
	pid := b.start()
	namespaces := func(pid int) string {
		return namespaceOf(t, pid, specs.NetworkNamespace) + "\n" + namespaceOf(t, pid, specs.MountNamespace)
	}
	inside, outside := namespaces(pid), namespaces(os.Getpid())
	b.ok("delete", "--force", b.id)

	for kind, w := range map[string]struct {
		status     specs.ContainerState
		namespaces string
	}{
		"prestart": {specs.StateCreating, outside}, "createRuntime": {specs.StateCreating, outside},
		"createContainer": {specs.StateCreating, inside}, "startContainer": {specs.StateCreated, inside},
		"poststart": {specs.StateRunning, outside}, "poststop": {specs.StateStopped, outside},
	} {
		var state specs.State
		must(t, json.Unmarshal([]byte(read(t, b.path("rootfs/tmp", kind+".state"))), &state))
		want(t, kind+"'s state", fmt.Sprint(state.ID, state.Bundle, state.Status, state.Annotations), fmt.Sprint(b.id, b.dir, w.status, b.spec.Annotations))
		if w.namespaces == outside && kind != "poststop" {
			want(t, kind+"'s PID", state.Pid, pid)
		}
		want(t, kind+"'s namespaces", read(t, b.path("rootfs/tmp", kind+".ns")), w.namespaces)
		want(t, kind+" ran in the container's root", exists(b.path("rootfs/tmp", kind+".pivoted")), kind == "startContainer")
	}
}

func TestHookGetsExactlyItsArgumentsAndEnvironment(t *testing.T) {
	b := newBundle(t, "")
	hook := b.hook("createRuntime", `tr '\0' '\n' < /proc/$$/environ > $SHARED/env; echo "$0|$1" >> $SHARED/env`)
	hook.Args = append(hook.Args, "zero", "one two")
	b.wantOutput()
	wantLines(t, read(t, b.path("rootfs/tmp/env")), append(hook.Env, "zero|one two")...)
}

func TestCreateContainerHookMountsIntoTheRoot(t *testing.T) {
	b := newBundle(t, "cat /var/www/driver")
	b.write("drivers/driver", "injected")
	b.hook("createContainer", "mount --bind "+b.path("drivers")+" "+b.path("rootfs/var/www"))
	b.wantOutput("injected")
}

func TestFailingHookTearsDownAndIsQuoted(t *testing.T) {
	for i, kind := range hookKinds[:5] {
		t.Run(kind, func(t *testing.T) {
			b := newBundle(t, forever)
			b.traceHooks()
			b.hook(kind, "echo no licence >&2; exit 23")
			b.hook(kind, "echo too far >> $SHARED/trace")
			b.save()
			r := b.try("create", b.id)
			if r.code == 0 {
				r = b.try("start", b.id)
				b.wantTrace(append(hookKinds[:i+1:i+1], "poststop")...)
				wantLines(t, strings.Join(get(leak.Take(nil))(t).Since(b.before), "\n"))
				want(t, "status", b.state().Status, specs.StateStopped)
				b.ok("delete", b.id)
			}
			r.wantFailure(t, 1, kind, "exit status 23", "no licence")
			b.wantNothingLeft()
			b.wantTrace(append(hookKinds[:i+1:i+1], "poststop")...)
		})
	}
}

func TestFailingPoststopHookIsAWarning(t *testing.T) {
	b := newBundle(t, "")
	b.hook("poststop", "echo no licence >&2; exit 23")
	b.hook("poststop", "echo next >> $SHARED/trace")
	b.create()
	r := b.try("delete", b.id)
	r.ok(t)
	wantContains(t, r.stderr, "warning", "no licence")
	b.wantTrace("next")
}

func TestHooksOfTheFirstSpecification(t *testing.T) {
	b := newBundle(t, forever)
	b.spec.Version = "1.0.0"
	b.hook("prestart", "echo prestart >> $SHARED/trace")
	b.hook("poststart", "echo no licence >&2; exit 23")
	b.hook("poststart", "echo poststart >> $SHARED/trace")
	b.create()
	b.wantTrace()
	r := b.try("start", b.id)
	r.ok(t)
	wantContains(t, r.stderr, "warning", "no licence")
	b.wantTrace("prestart", "poststart")
	want(t, "status", b.state().Status, specs.StateRunning)

	b.ok("delete", "--force", b.id)
	b.hook("prestart", "exit 24")
	b.create()
	b.try("start", b.id).wantFailure(t, 1, "prestart", "exit status 24")
	want(t, "status after a failed prestart hook", b.state().Status, specs.StateStopped)
}

func TestHookIsKilledAtItsTimeout(t *testing.T) {
	for _, kind := range []string{"createRuntime", "createContainer", "startContainer"} {
		b := newBundle(t, "")
		b.hook(kind, "sleep 1000 & sleep 1000").Timeout = new(1)
		b.tryRun().wantFailure(t, 1, kind, "timed out after 1s")
		b.wantNothingLeft()
	}
}

func TestHookMayAskForTheState(t *testing.T) {
	b := newBundle(t, forever)
	state := strings.Join(b.command("state", b.id).Args, " ")
	b.hook("createRuntime", state+" | grep -q creating")
	b.hook("poststart", state+" | grep -q running")
	b.start()
}

func TestInterruptedCreateIsUndone(t *testing.T) {
	b := newBundle(t, "")
	b.hook("createRuntime", "echo waiting > $SHARED/state; exec sleep 1000")
	b.save()
	interrupt := func(signal unix.Signal) int {
		cmd := b.command("create", b.id)
		must(t, cmd.Start())
		b.waitFile("/tmp/state", "waiting")
		must(t, os.Remove(b.path("rootfs/tmp/state")))
		must(t, cmd.Process.Signal(signal))
		return exitCode(cmd)
	}
	want(t, "exit code", interrupt(unix.SIGTERM), 1)
	b.wantNothingLeft()

	interrupt(unix.SIGKILL)
	b.ok("delete", "--force", b.id)
	b.wantNothingLeft()
}

func TestRunEndsWhenItsContainerIsDeletedDuringAHook(t *testing.T) {
	// Whether the hook outlives its parent is a race.
	for range 12 {
		b := newBundle(t, "")
		b.hook("createContainer", "echo began > $SHARED/got; exec sleep 1000")
		b.save()
		run := b.command("run", b.id)
		background(t, run)
		b.waitFile("/tmp/got", "began")
		b.ok("delete", "--force", b.id)
		want(t, "exit code of run", exitCode(run), 1)
		b.wantNothingLeft()
	}
}
