package lifecycle

import (
	"encoding/json"
	"fmt"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/proto"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/rig"
)

func sharedPIDPod(name string) *runtimeapi.PodSandboxConfig {
	config := kubelet.PodConfig(name)
	config.Linux.SecurityContext.NamespaceOptions.Pid = runtimeapi.NamespaceMode_POD
	return config
}

func TestProcessThatExitsAtOnceIsReportedWithItsWholeLog(t *testing.T) {
	r := rig.New(t, daemon.Options{})
	pod, image := r.RunPod(kubelet.PodConfig("quick")), r.Busybox()
	ids := make([]string, 24)
	var starts errgroup.Group
	for i := range ids {
		config := kubelet.ContainerConfig(fmt.Sprint("c", i), image, "sh", "-c", fmt.Sprintf("printf last; exit %d", i))
		starts.Go(func() (err error) { ids[i], err = r.CRI.Run(r.Context(), pod, config); return err })
	}
	r.Must(starts.Wait())
	for i, id := range ids {
		status := r.WaitExit(id)
		want(t, "the exit code", int(status.ExitCode), i)
		want(t, "the log at the moment of the report", strings.TrimSpace(r.Log(id)), "last")
		if status.CreatedAt > status.StartedAt || status.StartedAt > status.FinishedAt {
			t.Errorf("the times are out of order: %v", status)
		}
	}
}

func TestStartErrorIsKeptAcrossARestart(t *testing.T) {
	r := rig.New(t, daemon.Options{})
	id := r.Create(r.RunPod(kubelet.PodConfig("web")), kubelet.ContainerConfig("app", r.Busybox(), "absent"))
	if r.CRI.Start(r.Context(), id) == nil {
		t.Fatal("a missing program started")
	}
	status := r.Status(id)
	want(t, "the state", status.State, runtimeapi.ContainerState_CONTAINER_EXITED)
	want(t, "the reason and code", fmt.Sprint(status.Reason, status.ExitCode), "StartError128")
	want(t, "whether the message names the program", strings.Contains(status.Message, "absent"), true)
	r.Restart()
	if after := r.Status(id); !proto.Equal(after, status) {
		t.Errorf("the container was\n%v\nand is\n%v", status, after)
	}
	rig.WantError(t, r.CRI.Start(r.Context(), id), codes.FailedPrecondition, "exited")
}

func TestStartThatTheDaemonDidNotRecordIsNoticed(t *testing.T) {
	r := rig.New(t, daemon.Options{Failpoints: true})
	id := r.Create(r.RunPod(kubelet.PodConfig("web")), kubelet.ContainerConfig("app", r.Busybox(), "sleep", "1000"))
	arm(r, "container.start.record", "kill")
	rig.WantError(t, r.CRI.Start(r.Context(), id), codes.Unavailable)
	r.Restart()
	want(t, "the state", r.Status(id).State, runtimeapi.ContainerState_CONTAINER_RUNNING)
	want(t, "an exec", r.Exec(id, "echo", "in"), "in")
}

func TestExitEndsTheOtherProcessesOfAContainerInASharedPIDNamespace(t *testing.T) {
	r := rig.New(t, daemon.Options{})
	pod := r.RunPod(sharedPIDPod("shared"))
	watcher := r.Shell(pod, "watcher", "exec sleep 1000")
	leaver := r.Shell(pod, "leaver", "sleep 2000 & until [ -e /dev/shm/go ]; do sleep 0.02; done")
	waitCount := func(count string) {
		rig.Eventually(t, func() error {
			if got := r.Exec(watcher, "sh", "-c", "ps | grep -c 'sleep [2]000'; true"); got != count {
				return fmt.Errorf("the neighbour sees %s children, want %s", got, count)
			}
			return nil
		})
	}
	waitCount("2") // the shell's command line, and its child
	r.Exec(watcher, "touch", "/dev/shm/go")
	want(t, "the exit code", r.WaitExit(leaver).ExitCode, 0)
	waitCount("0")
}

func TestPodWhoseProcessOneDiesIsNotReady(t *testing.T) {
	for name, daemonDown := range map[string]bool{"watched": false, "while the daemon is down": true} {
		t.Run(name, func(t *testing.T) {
			r := rig.New(t, daemon.Options{})
			pod := r.RunPod(sharedPIDPod("shared"))
			id := r.Shell(pod, "app", "exec sleep 1000")
			r.Restart()
			reply, err := r.CRI.PodSandboxStatus(r.Context(), &runtimeapi.PodSandboxStatusRequest{PodSandboxId: pod.ID, Verbose: true})
			r.Must(err)
			want(t, "the state at first", reply.Status.State, runtimeapi.PodSandboxState_SANDBOX_READY)
			var info struct{ PID int }
			r.Must(json.Unmarshal([]byte(reply.Info["info"]), &info))
			if info.PID <= 1 {
				t.Fatalf("the pod's process is %d", info.PID)
			}
			if daemonDown {
				r.Daemon.Kill()
			}
			r.Must(syscall.Kill(info.PID, syscall.SIGKILL))
			if daemonDown {
				r.Restart()
			}
			want(t, "the container's exit code", r.WaitExit(id).ExitCode, 137)
			rig.Eventually(t, func() error {
				if status := r.PodStatus(pod); status.State == runtimeapi.PodSandboxState_SANDBOX_READY {
					return fmt.Errorf("the pod is %v", status)
				}
				return nil
			})
		})
	}
}

func TestStoppedPodHoldsNothingButItsRecordsAndTakesNoContainer(t *testing.T) {
	r := rig.New(t, daemon.Options{})
	pod := r.RunPod(sharedPIDPod("web"))
	started, unstarted := r.Shell(pod, "started", "exec sleep 1000"), r.Create(pod, kubelet.ContainerConfig("unstarted", r.Busybox(), "true"))
	stopPod(r, pod.ID)
	for _, thing := range r.Snapshot().Since(nil) {
		if kind, _, _ := strings.Cut(thing, " "); kind != "file" && (strings.Contains(thing, pod.ID) || strings.Contains(thing, started)) {
			t.Errorf("the stopped pod has %s", thing)
		}
	}
	for range 2 {
		want(t, "the pod's address", r.PodStatus(pod).GetNetwork().GetIp(), "")
		want(t, "the started container's code", r.Status(started).ExitCode, 137)
		want(t, "the other's state", r.Status(unstarted).State, runtimeapi.ContainerState_CONTAINER_EXITED)
		_, err := r.CRI.Create(r.Context(), pod, kubelet.ContainerConfig("late", r.Busybox(), "true"))
		rig.WantError(t, err, codes.FailedPrecondition, "not ready")
		r.Restart()
	}
}

func TestRemovalOfAPodRacesWithAllElseAndLeavesNothing(t *testing.T) {
	r := rig.New(t, daemon.Options{})
	image := r.Busybox()
	for round := range 10 {
		pod := r.RunPod(kubelet.PodConfig(fmt.Sprint("race", round)))
		id := r.Shell(pod, "old", "exec sleep 1000")
		var all errgroup.Group
		for i := range 3 {
			all.Go(func() error {
				// Losing the race is an error, and leaves nothing either.
				_, _ = r.CRI.Run(r.Context(), pod, kubelet.ContainerConfig(fmt.Sprint("new", i), image, "sleep", "1000"))
				return nil
			})
			all.Go(func() error {
				_, _ = r.CRI.ExecSync(r.Context(), &runtimeapi.ExecSyncRequest{ContainerId: id, Cmd: []string{"sleep", "1000"}})
				return nil
			})
			all.Go(func() error {
				if _, err := r.CRI.RemoveContainer(r.Context(), &runtimeapi.RemoveContainerRequest{ContainerId: id}); err != nil {
					return err
				}
				return r.CRI.RemovePod(r.Context(), pod.ID)
			})
		}
		r.Must(all.Wait())
		want(t, "what is listed", len(pods(r))+len(containers(r)), 0)
	}
}
