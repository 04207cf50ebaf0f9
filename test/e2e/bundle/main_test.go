// Package bundle tests the bundle commands, and the draft formats, through the binary.
package bundle

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/cri-oci/cri-oci/internal/testnode"
	"github.com/cri-oci/cri-oci/test/internal/leak"
	"github.com/cri-oci/cri-oci/test/internal/rig"
	"github.com/cri-oci/cri-oci/test/internal/tools"
)

func TestMain(m *testing.M) { testnode.Main(m) }

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A user types commands into a shell, in a folder of their own. In it is b, a bundle with a
// busybox root and no configuration yet. $ID is a container ID that the leak check knows.
type user struct {
	t   testing.TB
	dir string
	env []string
}

const prelude = `set -eu
edit() { file=$1; shift; jq "$@" "$file" >"$file.new"; mv "$file.new" "$file"; }
runs() { edit "$1/config.json" --arg script "$2" '.process.terminal = false | .process.args = ["sh", "-c", $script]'; }
`

// newUserBeside returns a user on a node whose daemon's rig checks for leaks.
func newUserBeside(t testing.TB) *user {
	t.Helper()
	binary, err := tools.Binary()
	must(t, err)
	u := &user{t: t, dir: t.TempDir()}
	u.env = []string{
		"PATH=" + filepath.Dir(binary) + ":" + tools.SearchPath(), "HOME=" + u.dir, "TMPDIR=" + u.dir, "LC_ALL=C",
		"ID=" + strings.Repeat("b", 32), "ARCH=" + runtime.GOARCH,
	}
	u.do(`mkdir -p b/rootfs/{bin,etc,proc,sys,dev,tmp,data}; cp /bin/busybox b/rootfs/bin/sh
		printf 'root:x:0:0::/root:/bin/sh\ndaemon:x:7:8::/home/d:/bin/sh\n' >b/rootfs/etc/passwd`)
	return u
}

func newUser(t testing.TB) *user {
	t.Helper()
	u := newUserBeside(t)
	before, err := leak.Take(nil)
	must(t, err)
	t.Cleanup(func() {
		u.do(`cri-oci delete --force $ID`)
		u.want(`cri-oci list -q; find . -name '.partial-*' -o -name 'cri-oci-*'`, "")
		rig.Eventually(t, func() error {
			after, err := leak.Take(nil)
			if left := after.Since(before); len(left) > 0 {
				return fmt.Errorf("left behind: %q", left)
			}
			return err
		})
	})
	return u
}

// try returns all that the script prints, with white space folded.
func (u *user) try(script string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), 4*time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, "bash", "-o", "pipefail", "-c", prelude+script)
	cmd.Dir, cmd.Env, cmd.WaitDelay = u.dir, u.env, time.Second
	output, err := cmd.CombinedOutput()
	return fold(string(output)), err
}

func fold(text string) string { return strings.Join(strings.Fields(text), " ") }

func (u *user) do(script string) string {
	u.t.Helper()
	output, err := u.try(script)
	if err != nil {
		u.t.Fatalf("%s\n%v: %s", script, err, output)
	}
	return output
}

func (u *user) want(script, output string) {
	u.t.Helper()
	if got := u.do(script); got != fold(output) {
		u.t.Errorf("%s\nprinted %q\n   want %q", script, got, fold(output))
	}
}

func (u *user) eventually(script, output string) {
	u.t.Helper()
	rig.Eventually(u.t, func() error {
		if got, err := u.try(script); got != fold(output) {
			return fmt.Errorf("%s printed %q (%w), want %q", script, got, err, fold(output))
		}
		return nil
	})
}

func (u *user) refused(script string, words ...string) {
	u.t.Helper()
	output, err := u.try(script)
	if exit, ok := errors.AsType[*exec.ExitError](err); !ok || exit.ExitCode() != 1 {
		u.t.Errorf("%s\nended with %v, want status 1: %s", script, err, output)
	}
	for _, word := range words {
		if !strings.Contains(output, word) {
			u.t.Errorf("%s\nprinted %q, which lacks %q", script, output, word)
		}
	}
}

// write puts text in a file, with $ARCH and $PWD filled in.
func (u *user) write(name, text string) {
	u.t.Helper()
	text = strings.NewReplacer("$ARCH", runtime.GOARCH, "$PWD", u.dir).Replace(text)
	must(u.t, os.WriteFile(filepath.Join(u.dir, name), []byte(text), 0o755))
}

// startRegistry runs Debian's docker-registry until the test ends. Call it before newUser.
func startRegistry(t *testing.T, settings string) (address string) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	address = listener.Addr().String()
	must(t, listener.Close())
	config := filepath.Join(t.TempDir(), "registry.yml")
	must(t, os.WriteFile(config, fmt.Appendf(nil, "version: 0.1\nhttp: {addr: %q}\nstorage: {inmemory: {}}\n%s", address, settings), 0o600))
	cmd := exec.Command("docker-registry", "serve", config)
	must(t, cmd.Start())
	t.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
	rig.Eventually(t, func() error {
		conn, err := net.Dial("tcp", address)
		if err != nil {
			return err
		}
		return conn.Close()
	})
	return address
}

// makeKeys writes key.pem and cert.pem, and a stranger's other-key.pem and other-cert.pem.
const makeKeys = `for who in "" other-; do
	openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj "/CN=${who}builder" -keyout ${who}key.pem -out ${who}cert.pem 2>/dev/null
done
`

// everyKind puts one resource of each kind in the folder k of the root.
const everyKind = `mkdir -p b/rootfs/k/dir; (cd b/rootfs/k
	echo content >file; echo shared >first; ln first hardlink; ln -s file symlink
	mknod char c 1 3; mknod block b 7 0; mkfifo fifo
	perl -MSocket -e 'socket(S, AF_UNIX, SOCK_STREAM, 0); bind(S, pack_sockaddr_un("socket")) or die')
`
