package rig

import (
	"bytes"
	"fmt"
	"os"
	"strings"

	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/test/internal/images"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
)

// BusyboxImage returns images.Busybox, to derive other images from.
func (r *Rig) BusyboxImage() images.Image {
	r.t.Helper()
	image, err := images.Busybox()
	r.Must(err)
	return image
}

// Busybox pulls images.Busybox, once, and returns its reference.
func (r *Rig) Busybox() string {
	r.t.Helper()
	if r.busybox == "" {
		r.busybox = r.Pull("busybox", r.BusyboxImage())
	}
	return r.busybox
}

// Pull publishes an image as repository[:tag], pulls it, and returns its reference.
func (r *Rig) Pull(name string, image images.Image) string {
	r.t.Helper()
	reference := r.Registry.Add(name, image)
	_, err := r.CRI.Pull(r.Context(), reference)
	r.Must(err)
	return reference
}

// RunPod makes a pod's sandbox.
func (r *Rig) RunPod(config *runtimeapi.PodSandboxConfig) kubelet.Pod {
	r.t.Helper()
	pod, err := r.CRI.RunPod(r.Context(), config)
	r.Must(err)
	return pod
}

// PodStatus returns a pod's status.
func (r *Rig) PodStatus(pod kubelet.Pod) *runtimeapi.PodSandboxStatus {
	r.t.Helper()
	reply, err := r.CRI.PodSandboxStatus(r.Context(), &runtimeapi.PodSandboxStatusRequest{PodSandboxId: pod.ID})
	r.Must(err)
	return reply.Status
}

// Create makes a container and returns its ID.
func (r *Rig) Create(pod kubelet.Pod, config *runtimeapi.ContainerConfig) string {
	r.t.Helper()
	id, err := r.CRI.Create(r.Context(), pod, config)
	r.Must(err)
	return id
}

// Run creates and starts a container, and returns its ID.
func (r *Rig) Run(pod kubelet.Pod, config *runtimeapi.ContainerConfig) string {
	r.t.Helper()
	id, err := r.CRI.Run(r.Context(), pod, config)
	r.Must(err)
	return id
}

// Shell runs a script in a new busybox container of the pod.
func (r *Rig) Shell(pod kubelet.Pod, name, script string) string {
	r.t.Helper()
	return r.Run(pod, kubelet.ContainerConfig(name, r.Busybox(), "sh", "-c", script))
}

// Stop stops a container, with a grace period in seconds.
func (r *Rig) Stop(id string, grace int64) {
	r.t.Helper()
	_, err := r.CRI.StopContainer(r.Context(), &runtimeapi.StopContainerRequest{ContainerId: id, Timeout: grace})
	r.Must(err)
}

// Status returns a container's status.
func (r *Rig) Status(id string) *runtimeapi.ContainerStatus {
	r.t.Helper()
	reply, err := r.CRI.ContainerStatus(r.Context(), &runtimeapi.ContainerStatusRequest{ContainerId: id})
	r.Must(err)
	return reply.Status
}

// WaitExit waits until a container has exited, and returns its status.
func (r *Rig) WaitExit(id string) (status *runtimeapi.ContainerStatus) {
	r.t.Helper()
	Eventually(r.t, func() error {
		if status = r.Status(id); status.State != runtimeapi.ContainerState_CONTAINER_EXITED {
			return fmt.Errorf("container %s is in state %s", status.Metadata.Name, status.State)
		}
		return nil
	})
	return status
}

// Exec runs a command through ExecSync. It must succeed; its output is returned
// without the space around it.
func (r *Rig) Exec(id string, command ...string) string {
	r.t.Helper()
	reply := r.TryExec(id, command...)
	if reply.ExitCode != 0 {
		r.t.Fatalf("%q exited with %d: %s%s", command, reply.ExitCode, reply.Stdout, reply.Stderr)
	}
	return string(bytes.TrimSpace(reply.Stdout))
}

// TryExec is Exec for a command that may exit with any code.
func (r *Rig) TryExec(id string, command ...string) *runtimeapi.ExecSyncResponse {
	r.t.Helper()
	reply, err := r.CRI.ExecSync(r.Context(), &runtimeapi.ExecSyncRequest{ContainerId: id, Cmd: command})
	r.Must(err)
	return reply
}

// Log returns what a container has printed on both streams, from its log file.
func (r *Rig) Log(id string) string {
	r.t.Helper()
	return r.ReadLog(r.Status(id).LogPath)
}

// ReadLog returns the text in a CRI log file. It needs no daemon.
func (r *Rig) ReadLog(path string) string {
	r.t.Helper()
	data, err := os.ReadFile(path)
	r.Must(err)
	var text strings.Builder
	for line := range strings.Lines(string(data)) {
		fields := strings.SplitN(line, " ", 4) // time, stream, tag, text
		switch {
		case !strings.HasSuffix(line, "\n"): // still being written
		case len(fields) == 4 && fields[2] == "F":
			text.WriteString(fields[3])
		case len(fields) == 4 && fields[2] == "P":
			text.WriteString(strings.TrimSuffix(fields[3], "\n"))
		default:
			r.t.Fatalf("%s has a malformed line: %q", path, line)
		}
	}
	return text.String()
}

// WaitLog waits until a container has printed the text.
func (r *Rig) WaitLog(id, text string) {
	r.t.Helper()
	Eventually(r.t, func() error {
		if log := r.Log(id); !strings.Contains(log, text) {
			return fmt.Errorf("the log lacks %q; it ends in %q", text, log[max(0, len(log)-500):])
		}
		return nil
	})
}

// Crictl runs crictl, which must succeed, and returns its standard output
// without the space around it.
func (r *Rig) Crictl(args ...string) string {
	r.t.Helper()
	output, err := r.Daemon.Crictl(r.Context(), args...)
	r.Must(err)
	return output
}
