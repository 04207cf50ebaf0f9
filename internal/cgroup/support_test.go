package cgroup

import (
	"bufio"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/testnode"
)

func TestMain(m *testing.M) { testnode.Main(m) }

// A rig is one way to run containers on this machine, and a parent of its own.
type rig struct {
	*testing.T
	host   *Host
	driver Driver
	parent string
}

// onEachHost runs a test with each driver that the machine has and, if it is
// hybrid, also as the pure v1 host that it is without its unified hierarchy.
func onEachHost(t *testing.T, test func(rig)) {
	host := discover(t)
	run := func(name string, host *Host, driver Driver, parent string) {
		t.Run(name, func(t *testing.T) { test(rig{t, host, driver, parent}) })
	}
	run("cgroupfs", host, Cgroupfs, "/test"+rand.Text()+"/pod")
	if DefaultDriver() == Systemd {
		run("systemd", host, Systemd, "test"+rand.Text()+".slice")
	}
	if host.v2 != nil && host.Has("freezer") {
		legacy, err := newHost(slices.DeleteFunc(slices.Clone(host.hierarchies), func(h *hierarchy) bool { return h.v2 }))
		must(t, err)
		run("v1", legacy, Cgroupfs, "/test"+rand.Text()+"/pod")
	}
}

// onCgroupfs runs a test that is about directories that systemd would own.
func onCgroupfs(t *testing.T) rig {
	return rig{t, discover(t), Cgroupfs, "/test" + rand.Text() + "/pod"}
}

func discover(t testing.TB) *Host {
	host, err := Discover()
	must(t, err)
	return host
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t testing.TB, err error, kind errkind.Kind, text string) {
	t.Helper()
	if !errors.Is(err, kind) || !strings.Contains(err.Error(), text) {
		t.Fatalf("got the error %v, want one that is %s and has %q", err, kind, text)
	}
}

func eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func (r rig) name(id string) *Group {
	r.Helper()
	g, err := r.host.Group(r.driver, r.driver.Path(r.parent, id))
	must(r, err)
	return g
}

// container makes a group with a shell in it, both of which end with the test.
func (r rig) container(resources *specs.LinuxResources) (*Group, *shell) {
	r.Helper()
	g := r.name(rand.Text())
	sh, err := r.create(g, resources)
	must(r, err)
	return g, sh
}

// create does as the executor does with each driver.
func (r rig) create(g *Group, resources *specs.LinuxResources) (*shell, error) {
	r.Helper()
	r.Cleanup(func() { must(r, g.Destroy()) })
	if r.driver == Systemd {
		sh := startShell(r, new(Entry))
		return sh, g.Create(r.Context(), resources, sh.Process.Pid)
	}
	if err := g.Create(r.Context(), resources, 0); err != nil {
		return nil, err
	}
	return r.enter(g), nil
}

func (r rig) enter(g *Group) *shell {
	r.Helper()
	entry, err := g.Entry()
	must(r, err)
	defer entry.Close()
	return startShell(r, entry)
}

// leftovers returns the directories of the rig's containers and of their parents.
func (r rig) leftovers() []string {
	top := "/" + strings.Split(strings.TrimPrefix(r.parent, "/"), "/")[0]
	if r.driver == Systemd {
		top += "/*.scope" // the slice is systemd's
	}
	var found []string
	for _, h := range r.host.hierarchies {
		dirs, err := filepath.Glob(h.mount + top)
		must(r, err)
		found = append(found, dirs...)
	}
	return found
}

// file returns the control file of the two that this host has.
func (r rig) file(g *Group, v1, v2 string) string {
	r.Helper()
	for _, d := range g.Dirs() {
		name := v1
		if d.V2 {
			name = v2
		}
		if text, err := readFile(d.Path + "/" + name); err == nil {
			return text
		}
	}
	r.Fatalf("%s has neither %s nor %s", g.Path(), v1, v2)
	return ""
}

func (r rig) stats(g *Group) *Stats {
	r.Helper()
	s, err := g.Stats()
	must(r, err)
	return s
}

func (r rig) pids(g *Group) []int {
	r.Helper()
	pids, err := g.PIDs()
	must(r, err)
	return pids
}

// reload has systemd write its idea of every unit's limits to the kernel.
func (r rig) reload() {
	r.Helper()
	if r.driver == Systemd {
		if output, err := exec.Command("systemctl", "daemon-reload").CombinedOutput(); err != nil {
			r.Fatalf("%v: %s", err, output)
		}
	}
}

// A shell stands for a container's process.
type shell struct {
	*exec.Cmd
	t      testing.TB
	input  io.Writer
	output *bufio.Reader
}

func startShell(t testing.TB, entry *Entry) *shell {
	t.Helper()
	sh := &shell{Cmd: exec.Command("bash"), t: t}
	sh.ExtraFiles = entry.Tasks
	if entry.Dir != nil {
		sh.SysProcAttr = &syscall.SysProcAttr{UseCgroupFD: true, CgroupFD: int(entry.Dir.Fd())}
	}
	var err error
	sh.input, err = sh.StdinPipe()
	must(t, err)
	output, err := sh.StdoutPipe()
	must(t, err)
	sh.output = bufio.NewReader(output)
	must(t, sh.Start())
	t.Cleanup(func() {
		_ = sh.Process.Kill()
		go sh.Wait() //nolint:errcheck // a frozen one ends only with its group
	})
	for i := range entry.Tasks {
		if !sh.ok(fmt.Sprintf("echo 0 >&%d", 3+i)) {
			t.Fatalf("the shell cannot join %s", entry.Tasks[i].Name())
		}
	}
	return sh
}

func (sh *shell) send(command string) {
	sh.t.Helper()
	_, err := fmt.Fprintln(sh.input, command)
	must(sh.t, err)
}

func (sh *shell) line() string {
	sh.t.Helper()
	line, err := sh.output.ReadString('\n')
	must(sh.t, err)
	return strings.TrimSpace(line)
}

// ok reports whether a command succeeds.
func (sh *shell) ok(command string) bool {
	sh.t.Helper()
	sh.send("{ " + command + "; } >/dev/null 2>&1; echo $?")
	return sh.line() == "0"
}

// killed waits for the shell, and reports whether that signal ended it.
func (sh *shell) killed(signal syscall.Signal) bool {
	_ = sh.Wait()
	status := sh.ProcessState.Sys().(syscall.WaitStatus)
	return status.Signaled() && status.Signal() == signal
}

// foreignDirs makes a group's directories as an administrator would.
func (r rig) foreignDirs(g *Group) {
	r.Helper()
	for _, h := range r.host.hierarchies {
		must(r, os.MkdirAll(g.dir(h), 0o755))
		r.Cleanup(func() { must(r, removeTree(h.mount+filepath.Dir(r.parent))) })
	}
}
