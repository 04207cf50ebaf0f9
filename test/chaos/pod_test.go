package chaos

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/test/internal/kubelet"
)

const patience = 2 * time.Minute

// pod is the model of one pod, and the client that acts on it.
type pod struct {
	*world
	kubelet.Pod
	random     *rand.Rand
	ready      bool
	address    string
	containers []*container
	made       int
	history    []string
}

func newPod(w *world, n int64) *pod {
	p := &pod{world: w, random: rand.New(rand.NewPCG(*seed, uint64(n)))}
	name := fmt.Sprint("pod-", n)
	p.Config = kubelet.PodConfig(name)
	switch p.random.IntN(4) {
	case 0:
		p.Config = kubelet.HostNetworkPodConfig(name)
	case 1:
		p.Config.PortMappings = []*runtimeapi.PortMapping{{ContainerPort: 80, HostPort: int32(10000 + n%20000)}}
	}
	if p.random.IntN(4) == 0 {
		p.Config.Linux.SecurityContext.NamespaceOptions.Pid = runtimeapi.NamespaceMode_POD
	}
	return p
}

func (p *pod) note(format string, args ...any) {
	p.history = append(p.history, time.Now().Format("15:04:05.000 ")+fmt.Sprintf(format, args...))
}

func (p *pod) live() error {
	steps := []func() error{p.run, p.addContainer}
	for range 2 + p.random.IntN(8) {
		steps = append(steps, p.act)
	}
	if p.random.IntN(4) > 0 { // removal has to stop a pod that nobody stopped
		steps = append(steps, p.stop)
	}
	for _, step := range append(steps, p.remove) {
		err := step()
		if err == nil {
			err = p.compare()
		}
		if err != nil {
			return fmt.Errorf("%s (%s): %w\n\t%s", p.Config.Metadata.Name, p.ID, err, strings.Join(p.history, "\n\t"))
		}
	}
	return os.RemoveAll(p.Config.LogDirectory)
}

// errCutShort is the outcome of a call that may or may not have taken effect.
var errCutShort = errors.New("the daemon was killed during the call")

// once makes one call. Only a kill of the daemon excuses a failure: the keeper's must not show.
func (p *pod) once(call func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	for p.daemonEpoch.Load()%2 == 1 && ctx.Err() == nil {
		time.Sleep(time.Millisecond)
	}
	start := p.daemonEpoch.Load()
	p.calls.Add(1)
	err := call(ctx)
	if status.Code(err) == codes.Unavailable && !p.daemonEpoch.calmSince(start) {
		p.cutShort.Add(1)
		p.note("(cut short)")
		return errCutShort
	}
	return err
}

// repeat makes a call until it is answered.
func (p *pod) repeat(call func(context.Context) error) error {
	for {
		if err := p.once(call); !errors.Is(err, errCutShort) {
			return err
		}
	}
}

// ask is repeat for one RPC.
func ask[Request, Reply any](p *pod, rpc func(context.Context, Request, ...grpc.CallOption) (Reply, error), request Request) (reply Reply, err error) {
	err = p.repeat(func(ctx context.Context) error {
		reply, err = rpc(ctx, request)
		return err
	})
	return reply, err
}

func (p *pod) listed() ([]*runtimeapi.PodSandbox, error) {
	reply, err := ask(p, p.CRI.ListPodSandbox, &runtimeapi.ListPodSandboxRequest{Filter: &runtimeapi.PodSandboxFilter{LabelSelector: p.Config.Labels}})
	return reply.GetItems(), err
}

// run looks at what an unanswered request has left before it asks again, as a kubelet does.
func (p *pod) run() error {
	p.ready = true
	for {
		p.note("run")
		err := p.once(func(ctx context.Context) (err error) {
			p.Pod, err = p.CRI.RunPod(ctx, p.Config)
			return err
		})
		if !errors.Is(err, errCutShort) {
			return err
		}
		left, err := p.listed()
		for _, sandbox := range left {
			if p.ID = sandbox.Id; sandbox.State == runtimeapi.PodSandboxState_SANDBOX_READY {
				return nil
			}
			err = p.repeat(func(ctx context.Context) error { return p.CRI.RemovePod(ctx, sandbox.Id) })
		}
		if err != nil {
			return err
		}
	}
}

func (p *pod) stop() error {
	p.note("stop")
	p.ready = false
	for _, c := range p.containers {
		c.killed()
	}
	_, err := ask(p, p.CRI.StopPodSandbox, &runtimeapi.StopPodSandboxRequest{PodSandboxId: p.ID})
	return err
}

func (p *pod) remove() error {
	p.note("remove")
	_, err := ask(p, p.CRI.RemovePodSandbox, &runtimeapi.RemovePodSandboxRequest{PodSandboxId: p.ID})
	if err != nil {
		return err
	}
	left, err := p.listed()
	if len(left) > 0 {
		return fmt.Errorf("it was removed, and is listed as %v", left)
	}
	p.containers, p.address = nil, removed
	return err
}

// removed stands in for the address of a pod that is gone.
const removed = "removed"

// act does one thing that the pod's state allows.
func (p *pod) act() error {
	if len(p.containers) == 0 || p.random.IntN(6) == 0 {
		return p.addContainer()
	}
	c := p.containers[p.random.IntN(len(p.containers))]
	choices := []func() error{c.remove}
	switch c.state {
	case created:
		choices = append(choices, c.start, c.start, c.start)
	case running:
		choices = append(choices, c.probe, c.probe, c.rotateLog, c.resize, c.measure, c.stop, c.stop)
	}
	return choices[p.random.IntN(len(choices))]()
}

// compare checks all that the runtime says of the pod against the model.
func (p *pod) compare() error {
	list, err := ask(p, p.CRI.ListContainers, &runtimeapi.ListContainersRequest{Filter: &runtimeapi.ContainerFilter{PodSandboxId: p.ID}})
	if err != nil || len(list.Containers) != len(p.containers) {
		return cmp.Or(err, fmt.Errorf("it has %d containers, and these are listed: %v", len(p.containers), list.GetContainers()))
	}
	if p.address == removed {
		return nil
	}
	reply, err := ask(p, p.CRI.PodSandboxStatus, &runtimeapi.PodSandboxStatusRequest{PodSandboxId: p.ID})
	if err != nil {
		return err
	}
	got := reply.Status
	p.address = cmp.Or(p.address, got.Network.GetIp())
	hasNetwork := p.Config.Hostname != ""
	if p.ready != (got.State == runtimeapi.PodSandboxState_SANDBOX_READY) || p.ready && (got.Network.GetIp() != p.address || hasNetwork && p.address == "") {
		return fmt.Errorf("it should be ready=%v with address %q, and is %v", p.ready, p.address, got)
	}
	for _, c := range p.containers {
		if err := c.compare(); err != nil {
			return fmt.Errorf("container %s (%s): %w", c.name, c.id, err)
		}
	}
	return nil
}
