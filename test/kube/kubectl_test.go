//go:build kube

package kube

import (
	"bufio"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/cri-oci/cri-oci/test/internal/cluster"
	"github.com/cri-oci/cri-oci/test/internal/rig"
)

// A session is a running command that a test converses with.
type session struct {
	space
	cmd    *exec.Cmd
	input  io.WriteCloser
	output *bufio.Scanner
}

func (s space) converse(args ...string) session {
	s.Helper()
	return s.open(kube.KubectlCommand(append([]string{"--namespace", s.name}, args...)...))
}

// converseOnTerminal gives kubectl a terminal of 33 rows and 111 columns.
func (s space) converseOnTerminal(args string) session {
	s.Helper()
	cmd := exec.Command("script", "--quiet", "--return", "--command",
		"stty rows 33 cols 111; exec kubectl --namespace "+s.name+" "+args, os.DevNull)
	cmd.Env = kube.KubectlCommand().Env
	return s.open(cmd)
}

func (s space) open(cmd *exec.Cmd) session {
	s.Helper()
	input, inputErr := cmd.StdinPipe()
	output, outputErr := cmd.StdoutPipe()
	cmd.Stderr = cmd.Stdout
	s.must(errors.Join(inputErr, outputErr, cmd.Start()))
	kill := func() { _ = cmd.Process.Kill() } // it may have ended
	time.AfterFunc(3*time.Minute, kill)
	s.Cleanup(kill)
	return session{s, cmd, input, bufio.NewScanner(output)}
}

func (c session) say(line string) {
	c.Helper()
	_, err := fmt.Fprintln(c.input, line)
	c.must(err)
}

// expect reads up to a line that holds the words, and returns that.
func (c session) expect(words string) string {
	c.Helper()
	var last string
	for c.output.Scan() {
		if last = c.output.Text(); strings.Contains(last, words) {
			return last
		}
	}
	c.Fatalf("the output ended without %q, after %q", words, last)
	return ""
}

func (c session) wantExit(code int) {
	c.Helper()
	for c.output.Scan() {
	}
	if err := c.cmd.Wait(); c.cmd.ProcessState.ExitCode() != code {
		c.Errorf("got %v, want exit status %d", err, code)
	}
}

// obedient is a container that runs each line that is written to /orders.
var obedient = script(`mkfifo /orders; echo listening; while :; do . /orders; done`)

func TestLogsFollowToTheEnd(t *testing.T) {
	s := parallel(t)
	s.start("p", `restartPolicy: Never, containers: [{`+obedient+`}]`)
	logs := s.converse("logs", "--follow", "p")
	logs.expect("listening")
	s.exec("p", "echo 'echo later >&2; sleep 2; exit' >/orders")
	logs.expect("later")
	logs.wantExit(0)
}

func TestLogsOfThePreviousContainer(t *testing.T) {
	s := parallel(t)
	s.create("p", scratchVolume+`, containers: [{`+scratchMount+`, `+
		script(`mkdir /scratch/ran 2>/dev/null && echo first && exit 1; echo second; exec probe pause`)+`}]`)
	s.awaitPod("p", func(p cluster.Pod) bool { return restarted(p) && p.Ready() })
	s.want(s.kubectl("logs", "--previous", "p"), "first")
	s.converse("logs", "--follow", "p").expect("second")
}

func TestLogsAcrossRotation(t *testing.T) {
	s := parallel(t)
	s.start("p", `nodeName: node1, containers: [{`+obedient+`}]`)
	logs := s.converse("logs", "--follow", "p")
	logs.expect("listening")
	s.exec("p", "echo 'probe lines 1200 1000' >/orders")
	logs.expect("1199.")
	files := "/var/log/pods/" + s.name + "_*/app/0.log"
	s.await(func() error {
		_, err := kube.Nodes[0].Shell("ls " + files + ".* " + files)
		return err
	})
	s.exec("p", "echo 'echo rotated' >/orders")
	logs.expect("rotated")
	s.want(s.kubectl("logs", "--tail=1", "p"), "rotated")
	s.want(s.onNode(kube.Nodes[0], "cat "+files+"* | wc -l"), "1202")
}

func TestExecPassesInputAndExitCode(t *testing.T) {
	s := parallel(t)
	s.start("p", `containers: [{`+idle+`}]`)
	shell := s.converse("exec", "--stdin", "p", "--", "sh", "-c", "tr a-z A-Z; exit 9")
	shell.say("shout")
	s.must(shell.input.Close())
	shell.expect("SHOUT")
	shell.wantExit(9)
}

// useTerminal checks that the far end is a shell on a terminal of the session's size.
func (c session) useTerminal() {
	c.Helper()
	c.say(`until [ "$(stty size)" = "33 111" ]; do sleep 0.1; done; echo on-$(tty)`)
	c.expect("on-/dev/pts/")
	c.say("exit 5")
}

func TestExecOnATerminal(t *testing.T) {
	s := parallel(t)
	s.start("p", `containers: [{`+idle+`}]`)
	shell := s.converseOnTerminal("exec -it p -- sh")
	shell.useTerminal()
	shell.wantExit(5)
}

func TestAttach(t *testing.T) {
	s := parallel(t)
	s.start("p", `restartPolicy: Never, containers: [{name: app, image: BUSYBOX, stdin: true, tty: true}]`)
	s.converseOnTerminal("attach -it p").useTerminal()
	s.want(fmt.Sprint(s.awaitPod("p", ended).First().State.Terminated.ExitCode), "5")
}

func TestRunWithPipedInput(t *testing.T) {
	s := parallel(t)
	s.want(s.feed("one two three", "run", "p", "--image="+cluster.Busybox, "--restart=Never", "--stdin", "--quiet",
		"--pod-running-timeout=3m", "--", "wc", "-w"), "3")
}

func TestCopyInAndOut(t *testing.T) {
	s, dir := parallel(t), t.TempDir()
	s.start("p", `containers: [{`+idle+`}]`)
	sent := make([]byte, 5<<20)
	_, err := rand.Read(sent)
	s.must(errors.Join(err, os.WriteFile(dir+"/sent", sent, 0o644)))
	s.kubectl("cp", dir+"/sent", "p:/tmp/file")
	s.kubectl("cp", "p:/tmp/file", dir+"/back")
	if back, err := os.ReadFile(dir + "/back"); err != nil || string(back) != string(sent) {
		t.Errorf("%d other bytes came back: %v", len(back), err)
	}
}

func TestPortForward(t *testing.T) {
	s := parallel(t)
	s.start("p", `containers: [{name: app, image: BUSYBOX, command: [probe, serve, "127.0.0.1:80", inside]}]`)
	s.converse("logs", "--follow", "p").expect("serving")
	line := s.converse("port-forward", "--address=127.0.0.1", "p", ":80").expect("Forwarding from")
	for range 3 {
		s.want(rig.Fetch(t, strings.Fields(line)[2]), "inside")
	}
}

func TestDebugSeesItsTarget(t *testing.T) {
	s := parallel(t)
	s.start("p", `containers: [{`+idle+`}]`)
	s.exec("p", "echo clue >/clue")
	shell := s.converse("debug", "p", "--image="+cluster.Busybox, "--target=app", "--profile=general", "--stdin", "--quiet")
	shell.say("echo $(cat /proc/1/comm /proc/1/root/clue)")
	shell.expect("probe clue")
}
