//go:build kube

package kube

import (
	"fmt"
	"slices"
	"testing"

	"github.com/cri-oci/cri-oci/test/internal/cluster"
	"github.com/cri-oci/cri-oci/test/internal/images"
)

const webManifest = `
apiVersion: apps/v1
kind: Deployment
metadata: {name: web}
spec:
  replicas: 2
  selector: {matchLabels: {app: web}}
  template:
    metadata: {labels: {app: web}}
    spec:
      topologySpreadConstraints:
      - {maxSkew: 1, topologyKey: kubernetes.io/hostname, whenUnsatisfiable: DoNotSchedule,
         nodeTaintsPolicy: Honor, labelSelector: {matchLabels: {app: web}}, matchLabelKeys: [pod-template-hash]}
      containers:
      - name: web
        image: %s
        command: [sh, -c, 'exec probe serve :80 "$(cat /version)"']
        readinessProbe: {tcpSocket: {port: 80}, periodSeconds: 1}
---
apiVersion: v1
kind: Service
metadata: {name: web}
spec: {selector: {app: web}, ports: [{port: 80}]}
`

func TestDeployment(t *testing.T) {
	s := alone(t)
	version := func(v string) string { return s.publish("web:"+v, images.Regular("version", 0o644, v)) }
	s.apply(fmt.Sprintf(webManifest, version("v1")))
	s.start("client", `nodeName: node1, containers: [{`+idle+`}]`)
	service := s.kubectl("get", "service", "web", "--output=jsonpath={.spec.clusterIP}")
	const fetch = "timeout 5 wget -qO- "
	step := func(name string, f func(space)) { t.Run(name, func(t *testing.T) { f(space{t, s.name}) }) }

	step("spreads over both nodes", func(s space) { s.awaitReplicas("node1", "node2") })
	step("answers from pod to pod", func(s space) {
		for _, pod := range s.awaitReplicas("node1", "node2") {
			s.want(s.exec("client", fetch+pod.Status.PodIP), "v1")
		}
	})
	step("answers through a Service", func(s space) { s.awaitExec("client", fetch+service, "v1") })
	step("rolls to a new image", func(s space) {
		s.kubectl("set", "image", "deployment/web", "web="+version("v2"))
		s.kubectl("rollout", "status", "deployment/web", "--timeout=3m")
		for _, pod := range s.awaitReplicas("node1", "node2") {
			s.want(s.exec("client", fetch+pod.Status.PodIP), "v2")
		}
		s.awaitExec("client", fetch+service, "v2")
	})
	step("survives a drain", func(s space) {
		defer s.kubectl("uncordon", "node2")
		s.kubectl("drain", "node2", "--force", "--timeout=3m")
		s.awaitReplicas("node1", "node1")
		s.awaitExec("client", fetch+service, "v2")
		s.want(s.onNode(kube.Nodes[1], "crictl ps --quiet"), "")
	})
}

// awaitReplicas waits until the web pods are all Ready, and are on these nodes.
func (s space) awaitReplicas(want ...string) (pods []cluster.Pod) {
	s.Helper()
	s.await(func() error {
		var nodes []string
		pods = s.pods("app=web")
		for _, pod := range pods {
			if nodes = append(nodes, pod.Spec.NodeName); !pod.Ready() {
				return fmt.Errorf("%s is not Ready", pod.Metadata.Name)
			}
		}
		if slices.Sort(nodes); !slices.Equal(nodes, want) {
			return fmt.Errorf("the pods are on %q", nodes)
		}
		return nil
	})
	return pods
}

func TestJobsReportExitCodesAndMessages(t *testing.T) {
	s := parallel(t)
	for _, job := range []struct{ name, container, condition, want string }{
		{"good", script("printf done >/dev/termination-log"), "Complete", "Completed 0 done"},
		{"bad", script("printf broken >/dev/termination-log; exit 42"), "Failed", "Error 42 broken"},
		{"logged", script("echo last words; exit 3") + ", terminationMessagePolicy: FallbackToLogsOnError", "Failed", "Error 3 last words"},
	} {
		s.apply(fmt.Sprintf("apiVersion: batch/v1\nkind: Job\nmetadata: {name: %s}\n"+
			"spec: {backoffLimit: 0, template: {spec: {restartPolicy: Never, containers: [{%s}]}}}", job.name, job.container))
		s.kubectl("wait", "job/"+job.name, "--for=condition="+job.condition, "--timeout=3m")
		end := s.pods("job-name=" + job.name)[0].First().State.Terminated
		s.want(fmt.Sprintln(end.Reason, end.ExitCode, end.Message), job.want)
	}
}
