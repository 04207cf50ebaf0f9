package oci_test

import (
	"bytes"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/test/internal/rig"
)

// forever is a script that waits, as one process, until it is killed.
const forever = "exec sleep 1000"

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// get unwraps a result: get(os.Open(path))(t).
func get[T any](value T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		must(t, err)
		return value
	}
}

func read(t *testing.T, path string) string {
	t.Helper()
	return string(bytes.TrimSpace(get(os.ReadFile(path))(t)))
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

// host runs a program on the node.
func host(t *testing.T, args ...string) string {
	t.Helper()
	out, err := exec.Command(args[0], args[1:]...).CombinedOutput()
	if err != nil {
		t.Fatalf("%q: %v: %s", args, err, out)
	}
	return string(bytes.TrimSpace(out))
}

// tmpfs mounts a file system on dir until the test ends. Call it before newBundle,
// whose leak check would report it.
func tmpfs(t *testing.T, dir string) string {
	t.Helper()
	must(t, os.MkdirAll(dir, 0o755))
	must(t, unix.Mount("tmpfs", dir, "tmpfs", 0, "mode=755"))
	t.Cleanup(func() { must(t, unix.Unmount(dir, unix.MNT_DETACH)) })
	return dir
}

func want[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

// wantLines compares text with lines, taking any run of blanks for one.
func wantLines(t *testing.T, text string, lines ...string) {
	t.Helper()
	var got []string
	for line := range strings.Lines(text) {
		got = append(got, strings.Join(strings.Fields(line), " "))
	}
	if !slices.Equal(got, lines) {
		t.Errorf("got:\n%s\nwant:\n%s", strings.Join(got, "\n"), strings.Join(lines, "\n"))
	}
}

func wantContains(t *testing.T, text string, words ...string) {
	t.Helper()
	for _, word := range words {
		if !strings.Contains(text, word) {
			t.Errorf("%q is missing from:\n%s", word, text)
		}
	}
}

func waitFor[T comparable](t *testing.T, want T, look func() T) {
	t.Helper()
	rig.Eventually(t, func() error {
		if got := look(); got != want {
			return fmt.Errorf("got %v, want %v", got, want)
		}
		return nil
	})
}

// A receiver is the socket of an engine, to which the runtime sends a descriptor.
type receiver struct {
	path     string
	listener *net.UnixListener
}

func newReceiver(t *testing.T) receiver {
	path := filepath.Join(openDir(t), "s")
	listener := get(net.ListenUnix("unix", &net.UnixAddr{Name: path}))(t)
	t.Cleanup(func() { must(t, listener.Close()) })
	return receiver{path, listener}
}

// receive returns the next connection's message, and its descriptor in non-blocking mode.
func (r receiver) receive(t *testing.T) ([]byte, *os.File) {
	t.Helper()
	must(t, r.listener.SetDeadline(time.Now().Add(patience())))
	conn := get(r.listener.AcceptUnix())(t)
	defer conn.Close()
	message, control := make([]byte, 64<<10), make([]byte, unix.CmsgSpace(4))
	n, controlLength, _, _, err := conn.ReadMsgUnix(message, control)
	must(t, err)
	headers := get(unix.ParseSocketControlMessage(control[:controlLength]))(t)
	if len(headers) != 1 {
		t.Fatalf("the message %q came with no descriptor", message[:n])
	}
	fd := get(unix.ParseUnixRights(&headers[0]))(t)[0]
	must(t, unix.SetNonblock(fd, true))
	file := os.NewFile(uintptr(fd), "received")
	t.Cleanup(func() { must(t, file.Close()) })
	return message[:n], file
}

// readUntil reads from a pipe or a terminal until text has come, and returns all that has.
func readUntil(t *testing.T, from *os.File, text string) string {
	t.Helper()
	must(t, from.SetReadDeadline(time.Now().Add(patience())))
	var got []byte
	for one := make([]byte, 1); !bytes.HasSuffix(got, []byte(text)); got = append(got, one[0]) {
		if _, err := from.Read(one); err != nil {
			t.Fatalf("waiting for %q after %q: %v", text, got, err)
		}
	}
	return string(got)
}

// background starts cmd, and returns a pipe with its output and its errors.
func background(t *testing.T, cmd *exec.Cmd) *os.File {
	t.Helper()
	output, input, err := os.Pipe()
	must(t, err)
	defer input.Close()
	t.Cleanup(func() { must(t, output.Close()) })
	cmd.Stdout, cmd.Stderr = input, input
	must(t, cmd.Start())
	return output
}

// exitCode waits for a command that was started.
func exitCode(cmd *exec.Cmd) int {
	_ = cmd.Wait() // The code says it all.
	return cmd.ProcessState.ExitCode()
}

// A terminal is a person's.
type terminal struct{ screen, device *os.File }

func newTerminal(t *testing.T) terminal {
	t.Helper()
	fd := get(unix.Open("/dev/ptmx", unix.O_RDWR|unix.O_NOCTTY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0))(t)
	must(t, unix.IoctlSetPointerInt(fd, unix.TIOCSPTLCK, 0))
	number := get(unix.IoctlGetInt(fd, unix.TIOCGPTN))(t)
	tty := terminal{os.NewFile(uintptr(fd), "screen"), get(os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0))(t)}
	t.Cleanup(func() {
		must(t, tty.screen.Close())
		must(t, tty.device.Close())
	})
	tty.resize(t, 24, 80)
	return tty
}

func (tty terminal) resize(t *testing.T, rows, columns uint16) {
	t.Helper()
	must(t, unix.IoctlSetWinsize(int(tty.device.Fd()), unix.TIOCSWINSZ, &unix.Winsize{Row: rows, Col: columns}))
}

// start runs cmd as the terminal's foreground process.
func (tty terminal) start(t *testing.T, cmd *exec.Cmd) {
	t.Helper()
	cmd.Stdin, cmd.Stdout, cmd.Stderr = tty.device, tty.device, tty.device
	cmd.SysProcAttr = &unix.SysProcAttr{Setsid: true, Setctty: true}
	must(t, cmd.Start())
}

func (tty terminal) enter(t *testing.T, line string) {
	t.Helper()
	get(tty.screen.WriteString(line + "\r"))(t)
}
