package network

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/nsthread"
	"github.com/cri-oci/cri-oci/internal/testnode"
)

func TestMain(m *testing.M) { testnode.Main(m) }

const (
	patience = time.Minute
	// host stands for the node's own network namespace.
	host = "/proc/self/ns/net"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t testing.TB, err, kind error, words ...string) {
	t.Helper()
	if err == nil || kind != nil && !errors.Is(err, kind) {
		t.Fatalf("got %v, want an error of the kind %v", err, kind)
	}
	for _, word := range words {
		if !strings.Contains(err.Error(), word) {
			t.Errorf("%q does not say %q", err, word)
		}
	}
}

func eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func open(t testing.TB, options Options) *Network {
	t.Helper()
	n, err := Open(options)
	must(t, err)
	t.Cleanup(func() { must(t, n.Close()) })
	return n
}

// newNamespace returns the path of an empty network namespace.
func newNamespace(t testing.TB) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "netns")
	must(t, os.WriteFile(path, nil, 0o600))
	must(t, nsthread.Do(func() error {
		return errors.Join(unix.Unshare(unix.CLONE_NEWNET), unix.Mount("/proc/thread-self/ns/net", path, "", unix.MS_BIND, ""))
	}))
	t.Cleanup(func() { _ = unix.Unmount(path, unix.MNT_DETACH) })
	return path
}

func inside(namespace string, f func() error) error {
	ns, err := os.Open(namespace)
	if err != nil {
		return err
	}
	defer ns.Close()
	return nsthread.Do(func() error {
		if err := unix.Setns(int(ns.Fd()), unix.CLONE_NEWNET); err != nil {
			return err
		}
		return f()
	})
}

func shell(t testing.TB, namespace, script string) string {
	t.Helper()
	var output []byte
	err := inside(namespace, func() (err error) {
		output, err = exec.Command("sh", "-ec", "PATH=$PATH:/usr/sbin:/sbin; "+script).CombinedOutput()
		return err
	})
	if err != nil {
		t.Fatalf("%s: %v: %s", script, err, output)
	}
	return strings.TrimSpace(string(output))
}

// prepare returns the pod's Attachment as a restarted daemon would read it.
func prepare(t testing.TB, n *Network, pod Pod) *Attachment {
	t.Helper()
	a, err := n.Prepare(pod)
	must(t, err)
	stored, err := json.Marshal(a)
	must(t, err)
	a = new(Attachment)
	must(t, json.Unmarshal(stored, a))
	return a
}

// serve answers each TCP connection and UDP datagram with name and the client's address.
func serve(t testing.TB, namespace, name, address string) {
	t.Helper()
	var stream net.Listener
	var datagrams net.PacketConn
	must(t, inside(namespace, func() (err error) {
		if stream, err = net.Listen("tcp", address); err == nil {
			datagrams, err = net.ListenPacket("udp", address)
		}
		return err
	}))
	t.Cleanup(func() { _, _ = stream.Close(), datagrams.Close() })
	answer := func(client net.Addr) []byte {
		return fmt.Appendf(nil, "%s saw %s", name, netip.MustParseAddrPort(client.String()).Addr())
	}
	go func() {
		for conn, err := stream.Accept(); err == nil; conn, err = stream.Accept() {
			_, _ = conn.Write(answer(conn.RemoteAddr()))
			_ = conn.Close()
		}
	}()
	go func() {
		buffer := make([]byte, 16)
		for _, client, err := datagrams.ReadFrom(buffer); err == nil; _, client, err = datagrams.ReadFrom(buffer) {
			_, _ = datagrams.WriteTo(answer(client), client)
		}
	}()
}

func dial(namespace, protocol, address string, timeout time.Duration) (conn net.Conn, err error) {
	err = inside(namespace, func() (err error) {
		conn, err = net.DialTimeout(protocol, address, timeout)
		return err
	})
	return conn, err
}

func wantAnswer(t testing.TB, namespace, address, want string) {
	t.Helper()
	conn, err := dial(namespace, "tcp", address, patience)
	must(t, err)
	defer conn.Close()
	if got, err := io.ReadAll(conn); err != nil || string(got) != want {
		t.Errorf("%s answers %q, %v; want %q", address, got, err, want)
	}
}

func wantRefusal(t testing.TB, namespace, address string) {
	t.Helper()
	if _, err := dial(namespace, "tcp", address, patience); !errors.Is(err, unix.ECONNREFUSED) {
		t.Errorf("connecting to %s gives %v, want a refusal", address, err)
	}
}

func collect(n *Network, live ...string) error {
	return n.Collect(context.Background(), func() []string { return live })
}
