package chaos

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/test/internal/kubelet"
)

const (
	created = runtimeapi.ContainerState_CONTAINER_CREATED
	running = runtimeapi.ContainerState_CONTAINER_RUNNING
	exited  = runtimeapi.ContainerState_CONTAINER_EXITED

	jobLines    = 50
	unknownCode = 255
)

// container is the model of a job, which prints some lines and exits with its code, or of a
// server, which exits with its code at SIGTERM.
type container struct {
	pod      *pod
	id, name string
	isJob    bool
	code     int32 // what it will exit with; -1 if it never ran, and any code but 0 will do
	state    runtimeapi.ContainerState
	memory   int64
	epoch    int64                       // the keeper's, before the container was made
	final    *runtimeapi.ContainerStatus // as it was first seen to have exited
}

func (p *pod) addContainer() error {
	p.made++
	c := &container{
		pod: p, name: fmt.Sprint("c", p.made), isJob: p.random.IntN(3) == 0, code: p.random.Int32N(100),
		state: created, epoch: p.keeperEpoch.Load(),
	}
	script := fmt.Sprintf(`trap 'exit %d' TERM; echo %s >/tmp/name; sleep 1000 & wait`, c.code, c.name)
	if c.isJob {
		script = fmt.Sprintf("seq %d; exit %d", jobLines, c.code)
	}
	config := kubelet.ContainerConfig(c.name, p.image, "sh", "-c", script)
	c.memory = config.Linux.Resources.MemoryLimitInBytes
	if err := c.create(config); err != nil {
		return err
	}
	if p.containers = append(p.containers, c); p.random.IntN(5) == 0 {
		return nil
	}
	return c.start()
}

func (c *container) create(config *runtimeapi.ContainerConfig) error {
	p := c.pod
	for {
		p.note("create %s", c.name)
		err := p.once(func(ctx context.Context) (err error) {
			c.id, err = p.CRI.Create(ctx, p.Pod, config)
			return err
		})
		if !errors.Is(err, errCutShort) {
			return err
		}
		left, err := ask(p, p.CRI.ListContainers, &runtimeapi.ListContainersRequest{Filter: &runtimeapi.ContainerFilter{PodSandboxId: p.ID, LabelSelector: config.Labels}})
		for _, found := range left.GetContainers() {
			if c.id = found.Id; found.State == created {
				return nil
			}
			_, err = ask(p, p.CRI.RemoveContainer, &runtimeapi.RemoveContainerRequest{ContainerId: found.Id})
		}
		if err != nil {
			return err
		}
	}
}

func (c *container) status() (*runtimeapi.ContainerStatus, error) {
	reply, err := ask(c.pod, c.pod.CRI.ContainerStatus, &runtimeapi.ContainerStatusRequest{ContainerId: c.id})
	return reply.GetStatus(), err
}

func (c *container) start() error {
	for {
		c.pod.note("start %s", c.name)
		err := c.pod.once(func(ctx context.Context) error { return c.pod.CRI.Start(ctx, c.id) })
		if errors.Is(err, errCutShort) {
			var got *runtimeapi.ContainerStatus
			if got, err = c.status(); err == nil && got.State == created {
				continue
			}
		}
		if err != nil {
			return err
		}
		if c.isJob {
			return c.awaitEnd()
		}
		c.state = running
		// It must not be signalled before it has set its trap.
		return c.exec("until [ -s /tmp/name ]; do usleep 2000; done; cat /tmp/name")
	}
}

func (c *container) awaitEnd() error {
	c.state = exited
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); time.Sleep(2 * time.Millisecond) {
		got, err := c.status()
		if err != nil {
			return err
		}
		if got.State == running {
			continue
		}
		log, err := os.ReadFile(got.LogPath)
		if n := bytes.Count(log, []byte("\n")); n > jobLines || n < jobLines && c.pod.keeperEpoch.calmSince(c.epoch) {
			return fmt.Errorf("job %s logged %d of %d lines; its status is %v", c.name, n, jobLines, got)
		}
		return err
	}
	return fmt.Errorf("job %s does not end", c.name)
}

// probe shows that the process is really there, and is this container's.
func (c *container) probe() error { return c.exec("cat /tmp/name") }

func (c *container) exec(script string) error {
	c.pod.note("exec in %s", c.name)
	epoch := c.pod.keeperEpoch.Load()
	reply, err := ask(c.pod, c.pod.CRI.ExecSync, &runtimeapi.ExecSyncRequest{ContainerId: c.id, Cmd: []string{"sh", "-c", script + "; exit 3"}, Timeout: 100})
	if err == nil && string(reply.Stdout) == c.name+"\n" && reply.ExitCode == 3 {
		return nil
	}
	if err != nil && strings.Contains(err.Error(), "exit code was lost") && !c.pod.keeperEpoch.calmSince(epoch) {
		c.pod.lostCodes.Add(1)
		return c.exec(script)
	}
	return cmp.Or(err, fmt.Errorf("an exec in %s gave %v", c.name, reply))
}

func (c *container) rotateLog() error {
	c.pod.note("rotate the log of %s", c.name)
	path := filepath.Join(c.pod.Config.LogDirectory, c.name, "0.log")
	if err := os.Rename(path, path+".1"); err != nil {
		return err
	}
	if _, err := ask(c.pod, c.pod.CRI.ReopenContainerLog, &runtimeapi.ReopenContainerLogRequest{ContainerId: c.id}); err != nil {
		return err
	}
	_, err := os.Stat(path)
	return err
}

func (c *container) resize() error {
	c.pod.note("resize %s", c.name)
	c.memory += 1 << 20
	_, err := ask(c.pod, c.pod.CRI.UpdateContainerResources, &runtimeapi.UpdateContainerResourcesRequest{
		ContainerId: c.id, Linux: &runtimeapi.LinuxContainerResources{MemoryLimitInBytes: c.memory},
	})
	return err
}

func (c *container) measure() error {
	c.pod.note("measure %s", c.name)
	reply, err := ask(c.pod, c.pod.CRI.ContainerStats, &runtimeapi.ContainerStatsRequest{ContainerId: c.id})
	if err == nil && reply.Stats.GetCpu().GetUsageCoreNanoSeconds().GetValue() == 0 {
		return fmt.Errorf("%s has the stats %v", c.name, reply)
	}
	return err
}

func (c *container) stop() error {
	c.pod.note("stop %s", c.name)
	c.state = exited
	_, err := ask(c.pod, c.pod.CRI.StopContainer, &runtimeapi.StopContainerRequest{ContainerId: c.id, Timeout: 100})
	return err
}

// killed is the model's part in stopping the pod.
func (c *container) killed() {
	switch c.state {
	case running:
		c.code = 137
	case created:
		c.code = -1
	}
	c.state = exited
}

func (c *container) remove() error {
	c.pod.note("remove %s", c.name)
	c.pod.containers = slices.DeleteFunc(c.pod.containers, func(other *container) bool { return other == c })
	_, err := ask(c.pod, c.pod.CRI.RemoveContainer, &runtimeapi.RemoveContainerRequest{ContainerId: c.id})
	return err
}

func (c *container) compare() error {
	got, err := c.status()
	switch {
	case err != nil:
		return err
	case got.State != c.state || got.Metadata.Name != c.name || got.Resources.GetLinux().GetMemoryLimitInBytes() != c.memory:
		return fmt.Errorf("it should be in %s with %d bytes of memory, and is %v", c.state, c.memory, got)
	case c.state != exited:
		return nil
	case c.final != nil && (got.ExitCode != c.final.ExitCode || got.FinishedAt != c.final.FinishedAt):
		return fmt.Errorf("its exit changed from %v to %v", c.final, got)
	}
	if c.final == nil && got.ExitCode == unknownCode {
		c.pod.lostCodes.Add(1)
	}
	c.final = got
	// Only a kill of the keeper may cost an exit code.
	if got.ExitCode == c.code || c.code < 0 && got.ExitCode != 0 || got.ExitCode == unknownCode && !c.pod.keeperEpoch.calmSince(c.epoch) {
		return nil
	}
	return fmt.Errorf("it should have exited with %d, and is %v", c.code, got)
}
