package faults

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/test/internal/images"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
)

// errAgain asks for a step to be run again, as a kubelet's next sync would.
var errAgain = errors.New("not there yet")

// A story is a kubelet's dealings with one pod or image, told while one fault is armed.
// Its steps return their errors and never end the test, so it may run in the background.
type story struct {
	*node
	busybox string
	// promises are what the daemon has acknowledged. They are checked after each fault.
	promises map[string]func() error
	pod      kubelet.Pod
}

type step struct {
	name string
	run  func() error
}

// tell runs each step until it succeeds, and starts the daemon again if it dies.
func (s *story) tell(steps []step) error {
	for _, step := range steps {
		if err := s.insist(step.run); err != nil {
			return fmt.Errorf("%s: %w", step.name, err)
		}
	}
	return s.insist(s.keepsPromises)
}

func (s *story) insist(run func() error) error {
	faults := 0
	for ctx := s.Context(); ctx.Err() == nil; {
		err := run()
		switch {
		case err == nil:
			return nil
		case errors.Is(err, errAgain):
			time.Sleep(2 * time.Millisecond)
			continue
		case strings.Contains(err.Error(), "injected fault"):
		case status.Code(err) == codes.Unavailable && s.awaitDeath():
			if err := s.Daemon.Start(); err != nil {
				return err
			}
		default:
			return err
		}
		if faults++; faults > 1 {
			return fmt.Errorf("one fault made it fail twice: %w", err)
		}
		if err := s.keepsPromises(); err != nil {
			return err
		}
	}
	return errors.New("it never succeeds")
}

// awaitDeath reports whether the daemon ends. Its socket closes a moment before it does.
func (s *story) awaitDeath() bool {
	for deadline := time.Now().Add(10 * time.Second); s.Daemon.Running() && time.Now().Before(deadline); {
		time.Sleep(time.Millisecond)
	}
	return !s.Daemon.Running()
}

func (s *story) keepsPromises() error {
	for promise, check := range s.promises {
		if err := check(); err != nil {
			return fmt.Errorf("it was acknowledged that %s: %w", promise, err)
		}
	}
	return nil
}

// lifeOfAPod uses all that a pod can own: an address, a host port, a shared PID namespace with
// its process 1, and containers with a volume of each kind.
func (s *story) lifeOfAPod() []step {
	config := kubelet.PodConfig("story")
	config.PortMappings = []*runtimeapi.PortMapping{{ContainerPort: 80, HostPort: 8080}}
	config.Linux.SecurityContext.NamespaceOptions.Pid = runtimeapi.NamespaceMode_POD
	web := kubelet.ContainerConfig("web", s.busybox, "probe", "serve", ":80", "the story")
	web.Stdin = true
	web.Mounts = []*runtimeapi.Mount{
		{HostPath: s.cues, ContainerPath: "/cue"},
		{Image: &runtimeapi.ImageSpec{Image: s.busybox}, ContainerPath: "/image", Readonly: true},
	}
	job := kubelet.ContainerConfig("job", s.busybox, "sh", "-c", "echo once; exit 7")
	sidecar := kubelet.ContainerConfig("sidecar", s.busybox, "sleep", "1000")
	var webID, jobID, sidecarID string
	return []step{
		{"run the pod", func() error { return s.runPod(config) }},
		{"start the server", func() error { return s.start(web, &webID) }},
		{"fetch its page", func() error {
			s.promises["the server runs"] = func() error { return s.hasState(webID, running, 0) }
			return fetch("127.0.0.1:8080", "the story")
		}},
		{"enter it", func() error { return s.exec(webID) }},
		{"resize it", func() error {
			_, err := s.CRI.UpdateContainerResources(s.Context(), &runtimeapi.UpdateContainerResourcesRequest{
				ContainerId: webID, Linux: &runtimeapi.LinuxContainerResources{MemoryLimitInBytes: 256 << 20},
			})
			return err
		}},
		{"start the job", func() error { return s.start(job, &jobID) }},
		{"see it end", func() error { return s.awaitExit(jobID, 7, "once\n") }},
		{"remove it", func() error {
			delete(s.promises, "the job has exited")
			_, err := s.CRI.RemoveContainer(s.Context(), &runtimeapi.RemoveContainerRequest{ContainerId: jobID})
			return err
		}},
		{"start one that only the pod's stop ends", func() error { return s.start(sidecar, &sidecarID) }},
		{"stop the server", func() error {
			s.promises["the job is gone"] = func() error { return s.isGone(jobID) }
			delete(s.promises, "the server runs")
			_, err := s.CRI.StopContainer(s.Context(), &runtimeapi.StopContainerRequest{ContainerId: webID, Timeout: 30})
			return err
		}},
		{"stop the pod", func() error {
			s.promises["the server has stopped"] = func() error { return s.hasState(webID, exited, 0) }
			delete(s.promises, "the pod is ready")
			_, err := s.CRI.StopPodSandbox(s.Context(), &runtimeapi.StopPodSandboxRequest{PodSandboxId: s.pod.ID})
			return err
		}},
		{"remove the pod", func() error {
			clear(s.promises)
			_, err := s.CRI.RemovePodSandbox(s.Context(), &runtimeapi.RemovePodSandboxRequest{PodSandboxId: s.pod.ID})
			return err
		}},
		{"find nothing", func() error { return s.isGone(webID) }},
	}
}

// runPod uses a ready sandbox that an unanswered request left, and removes any other.
func (s *story) runPod(config *runtimeapi.PodSandboxConfig) error {
	found, err := s.CRI.ListPodSandbox(s.Context(), &runtimeapi.ListPodSandboxRequest{Filter: &runtimeapi.PodSandboxFilter{LabelSelector: config.Labels}})
	switch {
	case err != nil:
	case len(found.Items) == 0:
		s.pod, err = s.CRI.RunPod(s.Context(), config)
	case found.Items[0].State == ready:
		s.pod = kubelet.Pod{ID: found.Items[0].Id, Config: config}
	default:
		err = cmp.Or(s.CRI.RemovePod(s.Context(), found.Items[0].Id), errAgain)
	}
	if err == nil {
		s.promises["the pod is ready"] = func() error {
			reply, err := s.CRI.PodSandboxStatus(s.Context(), &runtimeapi.PodSandboxStatusRequest{PodSandboxId: s.pod.ID})
			if err == nil && (reply.Status.State != ready || config.Hostname != "" && reply.Status.Network.GetIp() == "") {
				return fmt.Errorf("its status is %v", reply.Status)
			}
			return err
		}
	}
	return err
}

// start takes a container from whatever state it is in to having been started.
func (s *story) start(config *runtimeapi.ContainerConfig, id *string) error {
	filter := &runtimeapi.ContainerFilter{PodSandboxId: s.pod.ID, LabelSelector: config.Labels}
	found, err := s.CRI.ListContainers(s.Context(), &runtimeapi.ListContainersRequest{Filter: filter})
	switch {
	case err != nil:
		return err
	case len(found.Containers) == 0 && *id != "":
		return fmt.Errorf("container %s was created, and is lost", *id)
	case len(found.Containers) == 0:
		config.LogPath = rand.Text() + ".log"
		*id, err = s.CRI.Create(s.Context(), s.pod, config)
		return cmp.Or(err, errAgain)
	}
	switch c := found.Containers[0]; c.State {
	case created:
		*id = c.Id
		return s.CRI.Start(s.Context(), c.Id)
	case running:
		*id = c.Id
		return nil
	default: // its start was cut short, or it has run already: a kubelet makes another
		*id = ""
		_, err := s.CRI.RemoveContainer(s.Context(), &runtimeapi.RemoveContainerRequest{ContainerId: c.Id})
		return cmp.Or(err, errAgain)
	}
}

func (s *story) exec(id string) error {
	reply, err := s.CRI.ExecSync(s.Context(), &runtimeapi.ExecSyncRequest{ContainerId: id, Cmd: []string{"ls", "/image/bin/sh"}})
	if err != nil && strings.Contains(err.Error(), "exit code was lost") && s.mayBeUnknown(255) {
		return errAgain
	}
	if err == nil && string(reply.Stdout) != "/image/bin/sh\n" {
		return fmt.Errorf("the command gave %v", reply)
	}
	return err
}

func (s *story) awaitExit(id string, code int32, log string) error {
	reply, err := s.CRI.ContainerStatus(s.Context(), &runtimeapi.ContainerStatusRequest{ContainerId: id})
	if err != nil || reply.Status.State == running {
		return cmp.Or(err, errAgain)
	}
	s.promises["the job has exited"] = func() error { return s.hasState(id, exited, code) }
	if text, err := os.ReadFile(reply.Status.LogPath); err != nil || bytes.Count(text, []byte("\n")) != 1 || !bytes.HasSuffix(text, []byte(log)) {
		return fmt.Errorf("its log is %q: %w", text, err)
	}
	return s.keepsPromises()
}

func (s *story) hasState(id string, state runtimeapi.ContainerState, code int32) error {
	reply, err := s.CRI.ContainerStatus(s.Context(), &runtimeapi.ContainerStatusRequest{ContainerId: id})
	if err == nil && (reply.Status.State != state || reply.Status.ExitCode != code && !s.mayBeUnknown(reply.Status.ExitCode)) {
		return fmt.Errorf("its status is %v", reply.Status)
	}
	return err
}

// mayBeUnknown excuses the code 255 on an older kernel, once a keeper has died.
func (s *story) mayBeUnknown(code int32) bool {
	return code == 255 && !kernelKeepsExitStatus() && strings.Contains(s.Daemon.Log(), "the keeper went away")
}

func (s *story) isGone(id string) error {
	reply, err := s.CRI.ContainerStatus(s.Context(), &runtimeapi.ContainerStatusRequest{ContainerId: id})
	if status.Code(err) == codes.NotFound {
		return nil
	}
	return cmp.Or(err, fmt.Errorf("its status is %v", reply.GetStatus()))
}

// fetch asks for a page once, and says errAgain if nobody listens yet.
func fetch(address, want string) error {
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: 5 * time.Second}
	reply, err := client.Get("http://" + address + "/")
	if err != nil {
		return errAgain
	}
	defer reply.Body.Close()
	if page, err := io.ReadAll(reply.Body); err != nil || string(page) != want {
		return fmt.Errorf("%s answers %q: %w", address, page, err)
	}
	return nil
}

// lifeOfAnImage pulls an image that shares its first layer with the bystander's, and declares a volume.
func (s *story) lifeOfAnImage() []step {
	image := s.BusyboxImage().With(images.Dir("data", 0o755), images.Regular("data/a", 0o644, "from ")).With(images.Regular("b", 0o644, "two layers\n"))
	image.Config.Volumes = map[string]struct{}{"/data": {}}
	spec := &runtimeapi.ImageSpec{Image: s.Registry.Add("story", image)}
	isListed := func(want bool) func() error {
		return func() error {
			reply, err := s.CRI.ImageStatus(s.Context(), &runtimeapi.ImageStatusRequest{Image: spec})
			if err == nil && (reply.Image != nil) != want {
				return fmt.Errorf("its status is %v", reply)
			}
			return err
		}
	}
	config := kubelet.HostNetworkPodConfig("story")
	job := kubelet.ContainerConfig("job", spec.Image, "cat", "/data/a", "/b")
	var id string
	return []step{
		{"pull", func() error { _, err := s.CRI.Pull(s.Context(), spec.Image); return err }},
		{"run a pod", func() error {
			s.promises["the image is pulled"] = isListed(true)
			return s.runPod(config)
		}},
		{"start a container", func() error { return s.start(job, &id) }},
		{"see that the image is whole", func() error { return s.awaitExit(id, 0, "from two layers\n") }},
		{"remove the pod", func() error {
			clear(s.promises)
			return s.CRI.RemovePod(s.Context(), s.pod.ID)
		}},
		{"remove the image", func() error {
			_, err := s.CRI.RemoveImage(s.Context(), &runtimeapi.RemoveImageRequest{Image: spec})
			return err
		}},
		{"find nothing", isListed(false)},
	}
}
