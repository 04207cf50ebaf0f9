package oci_test

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/test/internal/leak"
)

// confinement prints all that confines the process that $p names.
const confinement = `for ns in /proc/$p/ns/*; do readlink $ns; done
	grep -E '^(Uid|Gid|Groups|Cap|NoNewPrivs|Seccomp|Umask)' /proc/$p/status
	cat /proc/$p/limits /proc/$p/oom_score_adj /proc/$p/personality /proc/$p/mountinfo`

func TestExecJoinsAllThatConfinesTheContainer(t *testing.T) {
	for _, userNamespace := range []bool{false, true} {
		t.Run(fmt.Sprint("user namespace ", userNamespace), func(t *testing.T) {
			b := newBundle(t, forever)
			if userNamespace {
				b.userNamespace()
			}
			b.namespace(specs.TimeNamespace, "")
			b.spec.Process.OOMScoreAdj = new(321)
			b.spec.Process.User.Umask = new(uint32(0o27))
			b.spec.Linux.Seccomp = denying("mkdirat", "mkdir")
			b.spec.Linux.Resources.Pids = &specs.LinuxPids{Limit: new(int64(12))}
			b.start()

			got := b.shell("p=$$; " + confinement)
			want(t, "confinement", got, b.shell("p=1; "+confinement))
			wantContains(t, got, "Seccomp:\t2", "\n321\n", "time:[")
			b.try("exec", b.id, "sh", "-c", "mkdir /tmp/x").wantFailure(t, 1, "not permitted")
			b.try("exec", b.id, "sh", "-c", "for i in $(seq 20); do sleep 1000 & done").wantFailure(t, 2, "can't fork")
		})
	}
}

func TestExecTakesItsProcessFromFlags(t *testing.T) {
	b := newBundle(t, forever)
	b.start()
	wantLines(t, b.shell("id -u; id -G; pwd; echo $A $HOME", "-u", "33:44", "-g", "55", "--cwd", "/tmp", "-e", "A=x,y"),
		"33", "44 55", "/tmp", "x,y /var/www")
	wantLines(t, b.shell("grep NoNewPrivs /proc/self/status; hostname other && hostname", "--no-new-privs=false", "--cap", "CAP_SYS_ADMIN"),
		"NoNewPrivs: 0", "other")
	want(t, "flags after the ID", b.ok("exec", b.id, "echo", "-d", "--root"), "-d --root")
	want(t, "exit code", b.try("exec", b.id, "sh", "-c", "exit 17").code, 17)
	wantContains(t, b.shell("tty", "--tty"), "/dev/pts/0")

	cmd := b.command("exec", "--preserve-fds", "1", b.id, "sh", "-c", "cat <&3")
	cmd.ExtraFiles = b.files("preserved")
	want(t, "descriptor 3", b.outcome(cmd).ok(t), "preserved")

	b.try("exec", b.id).wantFailure(t, 255, "no command")
	b.try("exec", b.id, "nosuch").wantFailure(t, 255, "nosuch", "executable file not found")
	b.try("exec", "--user", "www", b.id, "true").wantFailure(t, 255, "--user")
	b.try("exec", "--cwd", "/nosuch", b.id, "true").wantFailure(t, 255, "/nosuch")
}

func TestExecTakesItsProcessFromAFile(t *testing.T) {
	b := newBundle(t, forever)
	b.start()
	process := specs.Process{Args: []string{"/bin/sh", "-c", "id -u; echo $A; echo kept > /tmp/file"}, Env: []string{"A=b"}, Cwd: "/"}
	process.User.UID = 7
	path := b.write("process.json", "\ufeff"+string(get(json.Marshal(process))(t)))
	wantLines(t, b.ok("exec", "--process", path, b.id), "7", "b")
	want(t, "file", b.shell("cat /tmp/file"), "kept")

	b.try("exec", "--process", b.write("process.json", `{"args":["true"],"cwd":"tmp"}`), b.id).wantFailure(t, 255, "cwd")
	b.try("exec", "--process", b.write("process.json", `{"args":`), b.id).wantFailure(t, 255, "process.json")
}

func TestExecRunsInACreatedContainer(t *testing.T) {
	b := newBundle(t, forever)
	b.create()
	want(t, "host name", b.shell("hostname"), "cri-oci")
	want(t, "status", b.state().Status, specs.StateCreated)
}

func TestExecIsStoppedWithAllItsDescendants(t *testing.T) {
	b := newBundle(t, forever)
	b.start()
	b.shell(forever, "--detach")

	// One descendant leaves the session, and its parent ends.
	b.try("exec", "--timeout", "500ms", b.id, "sh", "-c", "(setsid sleep 1000 &); sleep 1000").wantFailure(t, 124, "killed after 500ms")
	waitFor(t, 2, func() int { return len(b.pids()) })

	b.shell("(setsid sleep 1000 &); echo ready > /tmp/state; "+forever, "--detach", "--pid-file", b.path("pid"))
	b.waitFile("/tmp/state", "ready")
	b.ok("kill", "--exec", read(t, b.path("pid")), b.id, "KILL")
	waitFor(t, 2, func() int { return len(b.pids()) })
	b.try("kill", "--exec", fmt.Sprint(b.state().Pid), b.id).wantFailure(t, 1, "no exec")
}

func TestExecDoesNotWaitForWhatItLeavesInTheBackground(t *testing.T) {
	b := newBundle(t, forever)
	b.start()
	want(t, "output", b.shell("sleep 1000 & echo done"), "done")
	want(t, "processes", len(b.pids()), 2)
}

func TestDetachedExecsDoNotPileUpCgroups(t *testing.T) {
	b := newBundle(t, forever)
	b.start()
	before := get(leak.Take(nil))(t)
	for range 10 {
		b.ok("exec", "--detach", b.id, "sleep", "0.05")
	}
	waitFor(t, 1, func() int { return len(b.pids()) })
	b.shell("true")
	waitFor(t, "", func() string { return strings.Join(get(leak.Take(nil))(t).Since(before), "\n") })
}

func TestExecEndsWithTheContainer(t *testing.T) {
	b := newBundle(t, forever)
	b.start()
	cmd := b.command("exec", b.id, "sh", "-c", "echo ready; "+forever)
	readUntil(t, background(t, cmd), "ready\n")
	b.ok("kill", b.id, "KILL")
	want(t, "exit code", exitCode(cmd), 137)
	b.waitStatus(specs.StateStopped)
}
