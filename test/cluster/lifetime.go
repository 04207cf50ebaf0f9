package main

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"
	"time"

	"github.com/cri-oci/cri-oci/test/internal/cluster"
	"github.com/cri-oci/cri-oci/test/internal/tools"
)

// A cluster that outlives its command takes three processes:
//
//	up ── hold ── run
//
// Run has the cluster, in a test node, until its input ends. Hold stays on the
// machine's network, and passes a loopback port on to the API server. Both work
// in the folder that up was given, with these files:
const (
	apiSocket  = "api.sock"   // run's, and leads to the API server
	stopSocket = "stop.sock"  // hold's; a connection ends the cluster
	kubeconfig = "kubeconfig" // appears when the cluster is ready
	logsLink   = "logs"
	outputFile = "output"
)

func up(runtime cluster.Runtime, dir string) error {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return err
	}
	if err := os.Mkdir(dir, 0o755); errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists: a cluster is up, or `make cluster-down` has to clear it away", dir)
	} else if err != nil {
		return err
	}
	output, err := os.Create(filepath.Join(dir, outputFile))
	if err != nil {
		return err
	}
	defer output.Close()
	holder := again(runtime, "hold", dir)
	holder.Dir, holder.Stderr, holder.SysProcAttr = dir, output, &syscall.SysProcAttr{Setsid: true}
	ended := make(chan error, 1)
	go func() { ended <- holder.Run() }()
	for config := filepath.Join(dir, kubeconfig); ; {
		select {
		case err := <-ended:
			said, _ := os.ReadFile(output.Name()) // the exit status alone will do
			return errors.Join(fmt.Errorf("the cluster did not start: %w\n%s", err, said), down(dir))
		case <-time.After(100 * time.Millisecond):
		}
		if _, err := os.Stat(config); err == nil {
			fmt.Printf(welcome, runtime, config, tools.Dir(), cluster.Busybox, filepath.Join(dir, logsLink))
			return nil
		}
	}
}

const welcome = `Kubernetes is up, with two nodes on %s. They have no way to the internet.

  export KUBECONFIG='%s'
  alias kubectl='%s/bin/kubectl'
  kubectl get nodes -o wide
  kubectl run -it --rm shell --image=%s

Root can read the logs in %s. End it with: make cluster-down
`

func again(runtime cluster.Runtime, args ...string) *exec.Cmd {
	return &exec.Cmd{Path: "/proc/self/exe", Args: append([]string{os.Args[0], "-runtime", string(runtime)}, args...)}
}

func down(dir string) error {
	if err := os.Chdir(dir); errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	var verdict []byte
	if conn, err := net.Dial("unix", stopSocket); err == nil { // else the cluster has ended already
		defer conn.Close()
		if verdict, err = io.ReadAll(conn); err != nil {
			return err
		}
	}
	for _, file := range []string{apiSocket, stopSocket, kubeconfig, kubeconfig + ".new", logsLink, outputFile} {
		_ = os.Remove(file) // one that stays keeps the folder, which is reported
	}
	dir, err := os.Getwd()
	if len(verdict) > 0 {
		err = errors.Join(err, errors.New(string(verdict)))
	}
	return errors.Join(err, os.Remove(dir))
}

func hold(runtime cluster.Runtime) error {
	port, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	go relay(port, "unix", apiSocket)
	stop, err := net.Listen("unix", stopSocket)
	if err != nil {
		return err
	}
	runner := again(runtime, "run", port.Addr().String())
	runner.Stderr = os.Stderr
	lifeline, err := runner.StdinPipe()
	if err != nil {
		return err
	}
	stopper := make(chan net.Conn, 1)
	go func() {
		if conn, err := stop.Accept(); err == nil {
			stopper <- conn
		}
		_ = lifeline.Close() // the runner may have ended
	}()
	if err = runner.Run(); err != nil && len(stopper) > 0 {
		said, _ := os.ReadFile(outputFile) // the exit status alone will do
		_, _ = fmt.Fprintf(<-stopper, "%v\n%s", err, said)
	}
	return err
}

func run(runtime cluster.Runtime, address string) (err error) {
	cluster.Enter()
	c, err := cluster.Start(runtime)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, c.Close()) }()
	api, err := net.Listen("unix", apiSocket)
	if err != nil {
		return err
	}
	go relay(api, "tcp", cluster.APIAddress)
	user, _ := strconv.Atoi(os.Getenv("SUDO_UID")) // root without sudo
	if err := errors.Join(
		os.Symlink(c.Dir, logsLink),
		os.WriteFile(kubeconfig+".new", c.Kubeconfig(address), 0o600),
		os.Chown(kubeconfig+".new", user, -1),
		os.Rename(kubeconfig+".new", kubeconfig),
	); err != nil {
		return err
	}
	_, err = io.Copy(io.Discard, os.Stdin)
	return err
}

// relay joins each connection to a new one to the given address. TLS tells the
// two ends of any failure.
func relay(listener net.Listener, network, address string) {
	for {
		client, err := listener.Accept()
		if err != nil {
			return
		}
		go func() {
			defer client.Close()
			server, err := net.Dial(network, address)
			if err != nil {
				return
			}
			go func() {
				defer server.Close()
				_, _ = io.Copy(server, client)
			}()
			_, _ = io.Copy(client, server)
		}()
	}
}
