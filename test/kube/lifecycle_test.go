//go:build kube

package kube

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/cri-oci/cri-oci/test/internal/cluster"
)

const (
	scratchVolume = `volumes: [{name: scratch, emptyDir: {}}]`
	scratchMount  = `volumeMounts: [{name: scratch, mountPath: /scratch}]`
)

func restarted(p cluster.Pod) bool { return p.First().RestartCount > 0 }

func TestInitContainersRunFirstAndInOrder(t *testing.T) {
	s := parallel(t)
	s.start("p", scratchVolume+`, containers: [{`+idle+`, `+scratchMount+`}], initContainers: [
		{name: one, image: BUSYBOX, command: [sh, -c, "sleep 1; echo one >>/scratch/order"], `+scratchMount+`},
		{name: two, image: BUSYBOX, command: [sh, -c, "echo two >>/scratch/order"], `+scratchMount+`}]`)
	s.want(s.exec("p", "cat /scratch/order"), "one two")
}

func TestSidecarServesAndEndsWithItsPod(t *testing.T) {
	s := parallel(t)
	s.create("p", `restartPolicy: Never, containers: [{`+script("wget -qO- 127.0.0.1")+`}], initContainers: [
		{name: sidecar, image: BUSYBOX, restartPolicy: Always, command: [probe, serve, ":80", beside],
		 startupProbe: {tcpSocket: {port: 80}, periodSeconds: 1, failureThreshold: 100}}]`)
	pod := s.awaitPod("p", ended)
	s.want(pod.Status.Phase+" "+pod.Status.InitContainerStatuses[0].State.Terminated.Reason, "Succeeded Completed")
	s.want(s.kubectl("logs", "p", "--container=app"), "beside")
}

func TestCrashLoopBacksOff(t *testing.T) {
	s := parallel(t)
	s.create("p", `containers: [{`+script("exit 7")+`}]`)
	pod := s.awaitPod("p", func(p cluster.Pod) bool {
		return restarted(p) && p.First().State.Waiting.Reason == "CrashLoopBackOff"
	})
	s.want(fmt.Sprint(pod.First().LastState.Terminated.ExitCode), "7")
}

func TestMissingCommandIsNamed(t *testing.T) {
	s := parallel(t)
	s.create("p", `restartPolicy: Never, containers: [{name: app, image: BUSYBOX, command: [no-such-program]}]`)
	end := s.awaitPod("p", ended).First().State.Terminated
	if end.Reason != "StartError" || !strings.Contains(end.Message, "no-such-program") {
		t.Errorf("the container ended with %+v", end)
	}
}

func TestProbes(t *testing.T) {
	t.Parallel()
	for kind, probe := range map[string]string{
		"exec": `exec: {command: [test, -e, /var/www/ok]}`,
		"http": `httpGet: {port: 80, path: /ok}`,
		"tcp":  `tcpSocket: {port: 80}`,
	} {
		t.Run(kind, func(t *testing.T) {
			s := parallel(t)
			check := `{` + probe + `, periodSeconds: 1, timeoutSeconds: 20, failureThreshold: %d}`
			s.create("p", `containers: [{`+idle+`, startupProbe: `+fmt.Sprintf(check, 1000)+`, livenessProbe: `+fmt.Sprintf(check, 2)+`}]`)
			s.awaitEvent("Startup probe failed")
			s.exec("p", "touch /var/www/ok; httpd -h /var/www")
			s.want(fmt.Sprint(s.awaitPod("p", cluster.Pod.Ready).First().RestartCount), "0")
			s.exec("p", "killall httpd; rm /var/www/ok")
			s.awaitPod("p", restarted)
		})
	}
}

func TestSlowExecProbeTimesOut(t *testing.T) {
	s := parallel(t)
	s.create("p", `containers: [{`+idle+`, readinessProbe: {exec: {command: [sleep, "1000"]}, timeoutSeconds: 1}}]`)
	s.awaitEvent("timed out")
}

func (s space) awaitEvent(words string) {
	s.Helper()
	s.await(func() error {
		var events strings.Builder
		if err := kube.Read(s.path("events"), &events); err != nil || strings.Contains(events.String(), words) {
			return err
		}
		return fmt.Errorf("no event says %q", words)
	})
}

func TestHooksRunAfterStartAndBeforeStop(t *testing.T) {
	s := parallel(t)
	s.start("p", `restartPolicy: Never, containers: [{
		`+script(`trap 'echo term >>/dev/termination-log; exit' TERM; touch /trapped; while :; do sleep 0.2; done`)+`,
		lifecycle: {
			postStart: {exec: {command: [sh, -c, "until [ -e /trapped ]; do sleep 0.1; done; echo post >>/dev/termination-log"]}},
			preStop: {exec: {command: [sh, -c, "echo pre >>/dev/termination-log"]}}}}]`)
	s.want(s.deleteAndWatch("p").First().State.Terminated.Message, "post pre term")
}

func TestGracePeriodEndsInSIGKILL(t *testing.T) {
	s := parallel(t)
	s.start("p", `terminationGracePeriodSeconds: 5, containers: [{name: app, image: BUSYBOX, command: [sleep, infinity]}]`)
	start := time.Now()
	s.want(fmt.Sprint(s.deleteAndWatch("p").First().State.Terminated.ExitCode), "137")
	if took := time.Since(start); took < 5*time.Second {
		t.Errorf("the container was killed after only %s", took)
	}
}

// deleteAndWatch deletes a pod, and returns its last state, which a finalizer keeps.
func (s space) deleteAndWatch(name string) cluster.Pod {
	s.Helper()
	s.kubectl("patch", "pod", name, `--patch={"metadata": {"finalizers": ["example.com/watch"]}}`)
	defer s.kubectl("patch", "pod", name, `--patch={"metadata": {"finalizers": null}}`)
	s.kubectl("delete", "pod", name, "--wait=false")
	return s.awaitPod(name, ended)
}

func TestOOMKilled(t *testing.T) {
	s := parallel(t)
	s.create("p", `restartPolicy: Never, containers: [
		{name: app, image: BUSYBOX, command: [probe, alloc, "200"], resources: {limits: {memory: 32Mi}}}]`)
	end := s.awaitPod("p", ended).First().State.Terminated
	s.want(fmt.Sprintln(end.Reason, end.ExitCode), "OOMKilled 137")
}
