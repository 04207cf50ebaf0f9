package cri_test

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"google.golang.org/grpc/codes"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/rig"
)

func TestExecStreamsInputOutputAndTheExitCode(t *testing.T) {
	r, pod := start(t)
	s := execute(t, r, &runtimeapi.ExecRequest{
		ContainerId: r.Run(pod, idle(r, "c"))[:12], Stdin: true, Stdout: true, Stderr: true,
		Cmd: []string{"sh", "-c", "read word; echo out $word; echo err >&2; exit 7"},
	})
	s.send(stdin, "hello\n")
	same(t, "exit code", s.exitCode(), 7)
	same(t, "output", s.received[stdout:outcome], []string{"out hello\n", "err\n"})
}

func TestTerminalsFollowTheClientsWindow(t *testing.T) {
	const report = `while :; do echo $TERM $(stty size); sleep 0.05; done`
	r, pod := start(t)
	config := script(r, "c", report)
	config.Tty, config.Stdin = true, true
	withTerminal, without := r.Run(pod, config), r.Run(pod, idle(r, "plain"))
	for _, s := range []*session{
		attach(t, r, &runtimeapi.AttachRequest{ContainerId: withTerminal, Tty: true, Stdin: true, Stdout: true}),
		execute(t, r, &runtimeapi.ExecRequest{ContainerId: without, Tty: true, Stdin: true, Stdout: true, Cmd: []string{"sh", "-c", report}}),
	} {
		s.resize(100, 30)
		s.await(stdout, "xterm 30 100\r\n")
		s.resize(120, 40)
		s.await(stdout, "xterm 40 120\r\n")
	}
}

func TestAShellEndsWhenItsTerminalsClientLeaves(t *testing.T) {
	r, pod := start(t)
	id := r.Run(pod, idle(r, "c"))
	s := execute(t, r, &runtimeapi.ExecRequest{ContainerId: id, Tty: true, Stdin: true, Stdout: true, Cmd: []string{"sh"}})
	s.send(stdin, "echo $((6*7)); sleep 999\n")
	s.await(stdout, "42")
	r.Must(s.conn.Close())
	rig.Eventually(t, func() error { return noProcess(r, id, "sh") })
}

func TestSeveralClientsAttachAndStdinOnceEndsWithItsWriter(t *testing.T) {
	r, pod := start(t)
	config := script(r, "c", `(while :; do echo tick >&2; sleep 0.05; done) & cat; echo closed`)
	config.Stdin, config.StdinOnce = true, true
	id := r.Run(pod, config)
	watch := func() *session {
		s := attach(t, r, &runtimeapi.AttachRequest{ContainerId: id, Stdout: true, Stderr: true})
		s.await(stderr, "tick")
		return s
	}
	// A client that only watches closes no input by leaving.
	r.Must(watch().conn.Close())
	watcher := watch()
	writer := attach(t, r, &runtimeapi.AttachRequest{ContainerId: id, Stdin: true, Stdout: true})
	writer.send(stdin, "to all\n")
	writer.await(stdout, "to all\n")
	r.Must(writer.conn.Close())

	watcher.await(stdout, "to all\nclosed\n")
	same(t, "exit code", r.WaitExit(id).ExitCode, 0)
}

func TestInputStaysOpenForTheNextClient(t *testing.T) {
	r, pod := start(t)
	config := script(r, "c", "cat")
	config.Stdin = true
	id := r.Run(pod, config)
	for _, line := range []string{"first\n", "second\n"} {
		s := attach(t, r, &runtimeapi.AttachRequest{ContainerId: id, Stdin: true, Stdout: true})
		s.send(stdin, line)
		s.await(stdout, line)
		r.Must(s.conn.Close())
		r.Restart()
	}
}

func TestAClientThatNeverReadsStallsNeitherContainerNorLog(t *testing.T) {
	const lines, length = 40_000, 1000 // far more than all buffers on the way hold
	r, pod := start(t)
	config := script(r, "c", fmt.Sprintf("read go; probe lines %d %d", lines, length))
	config.Stdin = true
	id := r.Run(pod, config)
	attach(t, r, &runtimeapi.AttachRequest{ContainerId: id, Stdin: true, Stdout: true}).send(stdin, "go\n")
	same(t, "exit code", r.WaitExit(id).ExitCode, 0)
	same(t, "bytes logged", len(r.Log(id)), lines*length)
}

func TestPortForwardReachesEitherLoopbackAddress(t *testing.T) {
	r, pod := start(t)
	for port, address := range map[int32]string{8004: "127.0.0.1", 8006: "[::1]"} {
		id := r.Run(pod, kubelet.ContainerConfig(fmt.Sprint("c", port), r.Busybox(), "probe", "serve", fmt.Sprint(address, ":", port), "here"))
		rig.Eventually(t, func() error {
			if listening := sh(r, id, "netstat -ltn"); !strings.Contains(listening, fmt.Sprint(":", port)) {
				return errors.New(listening)
			}
			return nil
		})
		reply, err := r.CRI.PortForward(r.Context(), &runtimeapi.PortForwardRequest{PodSandboxId: pod.ID, Port: []int32{port}})
		s := connect(t, reply.GetUrl(), err)
		s.send(0, "GET / HTTP/1.0\r\n\r\n")
		s.await(0, "here")
	}
	reply, err := r.CRI.PortForward(r.Context(), &runtimeapi.PortForwardRequest{PodSandboxId: pod.ID, Port: []int32{8009}})
	connect(t, reply.GetUrl(), err).await(1, "refused")
}

func TestStreamsAreRefusedEarlyAndURLsWorkOnce(t *testing.T) {
	r, pod := start(t)
	running, created := r.Run(pod, idle(r, "running")), r.Create(pod, idle(r, "created"))
	_, err := r.CRI.Exec(r.Context(), &runtimeapi.ExecRequest{ContainerId: created, Stdout: true, Cmd: []string{"true"}})
	rig.WantError(t, err, codes.FailedPrecondition, "created", "not running")
	_, err = r.CRI.Exec(r.Context(), &runtimeapi.ExecRequest{ContainerId: running, Stdout: true})
	rig.WantError(t, err, codes.InvalidArgument, "command")
	_, err = r.CRI.Attach(r.Context(), &runtimeapi.AttachRequest{ContainerId: running, Stdout: true, Tty: true})
	rig.WantError(t, err, codes.InvalidArgument, "terminal")
	_, err = r.CRI.PortForward(r.Context(), &runtimeapi.PortForwardRequest{PodSandboxId: pod.ID, Port: []int32{70000}})
	rig.WantError(t, err, codes.InvalidArgument, "70000")

	reply, err := r.CRI.Exec(r.Context(), &runtimeapi.ExecRequest{ContainerId: running, Stdout: true, Cmd: []string{"true"}})
	if !strings.HasPrefix(reply.GetUrl(), "http://127.0.0.1:") {
		t.Fatalf("the URL is %q (%v)", reply.GetUrl(), err)
	}
	same(t, "exit code", connect(t, reply.GetUrl(), err).exitCode(), 0)
	again, err := (&http.Client{Transport: &http.Transport{DisableKeepAlives: true}}).Get(reply.GetUrl())
	r.Must(err)
	defer again.Body.Close()
	same(t, "status of a second use", again.StatusCode, http.StatusNotFound)
}
