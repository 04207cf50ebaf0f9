//go:build kube

package kube

import (
	"fmt"
	"strings"
	"testing"

	"github.com/cri-oci/cri-oci/test/internal/cluster"
	"github.com/cri-oci/cri-oci/test/internal/images"
)

func TestRestartsSpareContainers(t *testing.T) {
	node := kube.Nodes[0]
	for name, restart := range map[string]func() error{
		"runtime": node.RestartRuntime,
		"kubelet": func() error { return node.RestartKubelet("") },
	} {
		t.Run(name, func(t *testing.T) {
			s := alone(t)
			before := s.start("old", `nodeName: node1, containers: [{`+obedient+`}]`)
			s.start("shared", `nodeName: node1, shareProcessNamespace: true, containers: [{`+idle+`}]`)
			list := "for pod in $(crictl pods --quiet --name 'old|shared' --namespace " + s.name + "); do echo $pod; crictl ps --all --quiet --pod $pod; done"
			was := s.onNode(node, list)
			s.want(fmt.Sprint(len(strings.Fields(was))), "4")
			s.must(restart())

			// A new pod shows that the kubelet is at work again, and has seen the old ones.
			s.start("new", `nodeName: node1, containers: [{`+idle+`}]`)
			s.awaitExec("old", "echo 'echo still here' >/orders", "")
			s.converse("logs", "--follow", "old").expect("still here")
			s.want(s.onNode(node, list), was)
			after := s.awaitPod("old", cluster.Pod.Ready)
			s.want(fmt.Sprint(after.First(), after.Status.PodIP), fmt.Sprint(before.First(), before.Status.PodIP))
		})
	}
}

func TestImageGarbageCollection(t *testing.T) {
	s, node := alone(t), kube.Nodes[1]
	used, unused := s.publish("used:1", images.Regular("used", 0o644, "")), s.publish("unused:1", images.Regular("unused", 0o644, ""))
	s.start("p", `nodeName: node2, priorityClassName: system-node-critical,
		containers: [{name: app, image: "`+used+`", command: [probe, pause]}]`)
	s.onNode(node, "crictl pull "+unused)

	// A kubelet collects every five minutes, but at once under disk pressure, from
	// which only a critical pod is safe.
	s.must(node.RestartKubelet("evictionHard: {imagefs.available: 1Ei}\nimageMinimumGCAge: 1ns\n"))
	defer func() {
		s.must(node.RestartKubelet(""))
		s.start("after", `nodeSelector: {kubernetes.io/hostname: node2}, containers: [{`+idle+`}]`)
	}()
	s.await(func() error {
		if list := s.onNode(node, "crictl images"); strings.Contains(list, "/unused") {
			return fmt.Errorf("the node still has:\n%s", list)
		}
		return nil
	})
	s.onNode(node, "crictl inspecti "+used)
	s.awaitExec("p", "ls /used", "/used")
}
