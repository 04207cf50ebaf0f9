package lifecycle

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/containerd/nri/pkg/api"
	"github.com/containerd/nri/pkg/stub"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/rig"
)

// plugin is an NRI plugin. critest checks the order of events; these tests check what plugins can change.
type plugin struct {
	create func(*api.Container) (*api.ContainerAdjustment, []*api.ContainerUpdate, error)
	synced chan []*api.Container
}

func (p *plugin) Synchronize(_ context.Context, _ []*api.PodSandbox, all []*api.Container) ([]*api.ContainerUpdate, error) {
	p.synced <- all
	return nil, nil
}

func (p *plugin) CreateContainer(_ context.Context, _ *api.PodSandbox, c *api.Container) (*api.ContainerAdjustment, []*api.ContainerUpdate, error) {
	return p.create(c)
}

// UpdateContainer doubles the CPU shares that were asked for.
func (*plugin) UpdateContainer(_ context.Context, _ *api.PodSandbox, c *api.Container, asked *api.LinuxResources) ([]*api.ContainerUpdate, error) {
	return setShares(c.Id, 2*asked.Cpu.Shares.Value), nil
}

func setShares(id string, shares uint64) []*api.ContainerUpdate {
	update := &api.ContainerUpdate{ContainerId: id}
	update.SetLinuxCPUShares(shares)
	return []*api.ContainerUpdate{update}
}

// connect returns once the plugin has been shown the node's containers.
func (p *plugin) connect(t *testing.T, r *rig.Rig, options ...stub.Option) (stub.Stub, []*api.Container) {
	p.synced = make(chan []*api.Container, 1)
	connection, err := stub.New(p, append(options, stub.WithPluginName("test"), stub.WithPluginIdx("10"), stub.WithOnClose(func() {}))...)
	r.Must(err)
	r.Must(connection.Start(t.Context()))
	t.Cleanup(connection.Stop)
	return connection, <-p.synced
}

const patientNRI = "[nri]\nrequest_timeout = \"1m\"\nregistration_timeout = \"1m\""

func TestPluginAdjustsANewContainer(t *testing.T) {
	volume := t.TempDir()
	r := rig.New(t, daemon.Options{Config: patientNRI})
	r.Must(os.WriteFile(volume+"/file", []byte("mounted"), 0o644))
	p := plugin{create: func(c *api.Container) (*api.ContainerAdjustment, []*api.ContainerUpdate, error) {
		var a api.ContainerAdjustment
		switch c.Name {
		case "refused":
			return nil, nil, errors.New("against the policy")
		case "classy":
			a.SetLinuxBlockIOClass("slow")
		}
		a.AddEnv("ADDED", "yes")
		a.RemoveEnv("SECRET")
		a.AddMount(&api.Mount{Destination: "/extra", Type: "bind", Source: volume, Options: []string{"rbind", "ro"}})
		a.AddDevice(&api.LinuxDevice{Path: "/dev/nothing", Type: "c", Major: 1, Minor: 3})
		a.AddRlimit("RLIMIT_NOFILE", 700, 600)
		a.SetLinuxCPUShares(512)
		return &a, nil, nil
	}}
	p.connect(t, r)
	pod, config := r.RunPod(kubelet.PodConfig("web")), kubelet.ContainerConfig("app", r.Busybox(), "sleep", "1000")
	config.Envs = []*runtimeapi.KeyValue{{Key: "SECRET", Value: []byte("kept")}}
	id := r.Run(pod, config)
	want(t, "what the container sees", r.Exec(id, "sh", "-c", "echo $ADDED ${SECRET-gone} $(cat /extra/file /dev/nothing) $(ulimit -n)"), "yes gone mounted 600")
	resources := r.Status(id).Resources.Linux
	want(t, "the shares and the memory limit", fmt.Sprint(resources.CpuShares, resources.MemoryLimitInBytes), fmt.Sprint(512, 128<<20))

	for name, cause := range map[string]string{"refused": "against the policy", "classy": `class "slow"`} {
		_, err := r.CRI.Create(r.Context(), pod, kubelet.ContainerConfig(name, r.Busybox(), "true"))
		if err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("container %s gives %v", name, err)
		}
	}
	want(t, "the containers", len(containers(r)), 1)
}

func TestPluginSeesAndResizesContainersOfAnEarlierDaemon(t *testing.T) {
	r := rig.New(t, daemon.Options{Config: patientNRI})
	pod := r.RunPod(kubelet.PodConfig("web"))
	old := r.Shell(pod, "old", "exec sleep 1000")
	shares := func() int64 { return r.Status(old).Resources.Linux.CpuShares }
	r.Restart()

	p := plugin{create: func(*api.Container) (*api.ContainerAdjustment, []*api.ContainerUpdate, error) {
		return nil, setShares(old, 200), nil
	}}
	connection, shown := p.connect(t, r)
	if len(shown) != 1 || shown[0].Id != old || shown[0].State != api.ContainerState_CONTAINER_RUNNING || !slices.Contains(shown[0].Args, "exec sleep 1000") {
		t.Errorf("the plugin is shown %v", shown)
	}
	r.Shell(pod, "new", "true")
	want(t, "the shares after a neighbour's creation", shares(), 200)

	failed, err := connection.UpdateContainers(append(setShares(old, 300), setShares("absent", 300)...))
	r.Must(err)
	want(t, "the failed updates", len(failed), 1)
	want(t, "the shares after the plugin's own request", shares(), 300)

	_, err = r.CRI.UpdateContainerResources(r.Context(), &runtimeapi.UpdateContainerResourcesRequest{
		ContainerId: old, Linux: &runtimeapi.LinuxContainerResources{CpuShares: 400},
	})
	r.Must(err)
	want(t, "the shares after the kubelet's request", shares(), 800)
}

func TestPluginThatNeverAnswersIsDisconnected(t *testing.T) {
	r := rig.New(t, daemon.Options{Config: "[nri]\nrequest_timeout = \"2s\""})
	p := plugin{create: func(*api.Container) (*api.ContainerAdjustment, []*api.ContainerUpdate, error) {
		<-t.Context().Done()
		return nil, nil, nil
	}}
	connection, _ := p.connect(t, r)
	want(t, "the exit code", r.WaitExit(r.Shell(r.RunPod(kubelet.PodConfig("web")), "app", "exit 6")).ExitCode, 6)
	connection.Wait()
}

func TestPluginThatHangsOnOnePodDelaysNoOther(t *testing.T) {
	r := rig.New(t, daemon.Options{Config: "[nri]\nrequest_timeout = \"1h\""})
	hanging, answer := make(chan struct{}), make(chan struct{})
	p := plugin{create: func(c *api.Container) (*api.ContainerAdjustment, []*api.ContainerUpdate, error) {
		if c.Name == "stuck" {
			close(hanging)
			select {
			case <-answer:
			case <-t.Context().Done():
			}
		}
		var a api.ContainerAdjustment
		a.AddEnv("SEEN", c.Name)
		return &a, nil, nil
	}}
	p.connect(t, r)
	pod, config := r.RunPod(kubelet.PodConfig("slow")), kubelet.ContainerConfig("stuck", r.Busybox(), "sh", "-c", "echo $SEEN")
	var stuck string
	created := inBackground(func() (err error) { stuck, err = r.CRI.Create(t.Context(), pod, config); return err })
	<-hanging

	// A plugin that connects waits for the events in flight, and all later ones wait for it.
	late := plugin{create: func(c *api.Container) (*api.ContainerAdjustment, []*api.ContainerUpdate, error) {
		if c.Name == "stuck" {
			t.Error("a plugin hears of a container that it was shown")
		}
		return nil, nil, nil
	}}
	_, shown := late.connect(t, r)
	want(t, "the containers that a new plugin is shown", len(shown), 1)
	other := r.RunPod(kubelet.PodConfig("other"))
	r.WaitLog(r.Shell(other, "prompt", "echo $SEEN"), "prompt")
	r.Must(r.CRI.RemovePod(r.Context(), other.ID))

	close(answer)
	r.Must(created())
	r.Must(r.CRI.Start(r.Context(), stuck))
	r.WaitLog(stuck, "stuck")
}

// validator holds back its verdict on the container "stuck", which it then refuses.
type validator struct {
	synced, hanging chan<- struct{}
	answer          <-chan struct{}
}

func (v *validator) Synchronize(context.Context, []*api.PodSandbox, []*api.Container) ([]*api.ContainerUpdate, error) {
	v.synced <- struct{}{}
	return nil, nil
}

func (v *validator) ValidateContainerAdjustment(ctx context.Context, request *api.ValidateContainerAdjustmentRequest) error {
	if request.Container.Name != "stuck" {
		return nil
	}
	v.hanging <- struct{}{}
	select {
	case <-v.answer:
	case <-ctx.Done():
	}
	return errors.New("against the policy")
}

// Unlike other plugins, they are called in parallel.
func TestValidatorsThatHangOnOnePodDelayNoOtherAndStillDecide(t *testing.T) {
	r := rig.New(t, daemon.Options{Config: "[nri]\nrequest_timeout = \"1h\""})
	synced, hanging, answer := make(chan struct{}), make(chan struct{}), make(chan struct{})
	for _, index := range []string{"10", "20"} {
		connection, err := stub.New(&validator{synced, hanging, answer}, stub.WithPluginName("validator"), stub.WithPluginIdx(index), stub.WithOnClose(func() {}))
		r.Must(err)
		r.Must(connection.Start(t.Context()))
		t.Cleanup(connection.Stop)
		<-synced
	}
	pod, config := r.RunPod(kubelet.PodConfig("slow")), kubelet.ContainerConfig("stuck", r.Busybox(), "true")
	result := inBackground(func() error { _, err := r.CRI.Create(t.Context(), pod, config); return err })
	<-hanging
	<-hanging
	want(t, "another pod's exit code", r.WaitExit(r.Shell(r.RunPod(kubelet.PodConfig("other")), "app", "exit 6")).ExitCode, 6)
	close(answer)
	if err := result(); err == nil || !strings.Contains(err.Error(), "against the policy") {
		t.Errorf("the creation gives %v", err)
	}
}

// deafConn stops reading when it is told to, as that of a stopped process does.
type deafConn struct {
	net.Conn
	deaf atomic.Bool
	end  <-chan struct{}
}

func (c *deafConn) Read(p []byte) (int, error) {
	if c.deaf.Load() {
		<-c.end
	}
	return c.Conn.Read(p)
}

func TestPluginThatStopsReadingIsDisconnected(t *testing.T) {
	r := rig.New(t, daemon.Options{Config: "[nri]\nrequest_timeout = \"2s\""})
	socket, err := net.Dial("unix", api.DefaultSocketPath)
	r.Must(err)
	conn := &deafConn{Conn: socket, end: t.Context().Done()}
	new(plugin).connect(t, r, stub.WithConnection(conn))
	conn.deaf.Store(true)

	config := kubelet.ContainerConfig("app", r.Busybox(), "sh", "-c", "exit 6")
	config.Annotations = map[string]string{"more than a socket holds": strings.Repeat("x", 1<<20)}
	want(t, "the exit code", r.WaitExit(r.Run(r.RunPod(kubelet.PodConfig("web")), config)).ExitCode, 6)
}
