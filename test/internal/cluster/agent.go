package cluster

import (
	"errors"
	"fmt"
	"net"
	"net/rpc"
	"os"
	"path/filepath"

	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/registry"
)

// envAgent makes the program an agent, and names the socket that it takes orders from.
const envAgent = "CRI_OCI_CLUSTER_AGENT"

// A NodeSpec tells an agent which node to be. It is exported for net/rpc.
type NodeSpec struct {
	Number  int // from 1
	Runtime Runtime
	Dir     string // the cluster's
}

// An agent is to a node what systemd and sshd are to a real one.
type agent struct {
	NodeSpec
	runtime *daemon.Daemon
	kubelet *service
}

// serveAgent returns when the cluster hangs up. The node then ends.
func serveAgent(socket string) error {
	conn, err := net.Dial("unix", socket)
	if err != nil {
		return err
	}
	server := rpc.NewServer()
	if err := server.RegisterName("Agent", &agent{}); err != nil {
		return err
	}
	server.ServeConn(conn)
	return nil
}

func (a *agent) Start(spec NodeSpec, _ *bool) error {
	a.NodeSpec = spec
	if _, err := shell(a.setUpScript()); err != nil {
		return err
	}
	if err := a.startRuntime(); err != nil {
		return err
	}
	if _, err := a.startShielded("kube-proxy", a.proxyConfig()); err != nil {
		return err
	}
	return a.startKubelet("")
}

func (a *agent) startRuntime() (err error) {
	if a.Runtime == Containerd {
		a.runtime, err = newContainerd()
	} else {
		a.runtime, err = daemon.New(daemon.Options{Network: daemon.Bridge, Config: criOCIConfig})
	}
	if err != nil {
		return err
	}
	a.runtime.LogFile = a.file(string(a.Runtime) + ".log")
	return errors.Join(
		os.RemoveAll(a.runtime.CNIConfDir),
		writeFile(a.runtime.CNIConfDir+"/10-pods.conflist", a.networkConfig()),
		a.route("_default", RegistryAddress),
		a.runtime.Start(),
	)
}

// route has the runtime pull a registry's images from a host, over plain HTTP.
func (a *agent) route(name, host string) error {
	dir := "/etc/cri-oci/certs.d/"
	if a.Runtime == Containerd {
		dir = a.runtime.Dir + "/hosts/"
	}
	return writeFile(dir+name+"/hosts.toml", hostsFile(host))
}

func (a *agent) PullDirectlyFrom(host string, _ *bool) error { return a.route(host, host) }

func newContainerd() (*daemon.Daemon, error) {
	pause := registry.Start() // it lasts as long as the node
	d, err := daemon.NewContainerd(daemon.ContainerdOptions{Registry: pause})
	if err != nil {
		return nil, err
	}
	config, err := os.ReadFile(d.ConfigFile)
	return d, errors.Join(err,
		writeFile(d.ConfigFile, string(config)+containerdConfig),
		writeFile(d.Dir+"/hosts/"+pause.Host+"/hosts.toml", hostsFile(pause.Host)),
		// cAdvisor asks containerd about containers, and looks for it here.
		os.MkdirAll("/run/containerd", 0o711),
		os.Symlink(d.Endpoint[len("unix://"):], "/run/containerd/containerd.sock"),
	)
}

func (a *agent) startKubelet(config string) (err error) {
	const dropIns = "/etc/kubernetes/kubelet.conf.d"
	if err := writeFile(dropIns+"/test.conf", kubeletHeader+config); err != nil {
		return err
	}
	a.kubelet, err = a.startShielded("kubelet", a.kubeletConfig(), "--config-dir="+dropIns,
		"--kubeconfig="+a.Dir+kubeconfigFile, "--node-ip="+nodeAddress(a.Number))
	return err
}

func (a *agent) startShielded(program, config string, args ...string) (*service, error) {
	file := a.file(program + ".yaml")
	if err := writeFile(file, config); err != nil {
		return nil, err
	}
	return startService(a.file(program+".log"), startShielded, program, append(args, "--config="+file)...)
}

func (a *agent) RestartKubelet(config string, _ *bool) error {
	a.kubelet.kill()
	return a.startKubelet(config)
}

func (a *agent) RestartRuntime(bool, *bool) error {
	a.runtime.Kill()
	return a.runtime.Start()
}

func (a *agent) Shell(script string, printed *string) (err error) {
	*printed, err = shell(script, "CONTAINER_RUNTIME_ENDPOINT="+a.runtime.Endpoint)
	return err
}

// file returns the path of one of the node's files in the cluster's folder.
func (a *agent) file(name string) string { return fmt.Sprintf("%s/node%d-%s", a.Dir, a.Number, name) }

func writeFile(path, text string) error {
	return errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, []byte(text), 0o644))
}
