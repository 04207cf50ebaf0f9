//go:build kube

package kube

import (
	"fmt"
	"strings"
	"testing"

	"github.com/cri-oci/cri-oci/test/internal/cluster"
)

// printLimits prints the memory limit and the CPU quota, on either cgroup version.
const printLimits = `cd /sys/fs/cgroup
	if [ -e memory.max ]; then cat memory.max; cut -d' ' -f1 cpu.max; else cat memory/memory.limit_in_bytes cpu/cpu.cfs_quota_us; fi`

func TestResizeInPlace(t *testing.T) {
	s := parallel(t)
	before := s.start("p", `containers: [{`+idle+`, resources: {requests: {cpu: 10m, memory: 16Mi}, limits: {cpu: 200m, memory: 64Mi}}}]`)
	s.want(s.exec("p", printLimits), "67108864 20000")
	for _, size := range []struct{ memory, cpu, want string }{{"128Mi", "500m", "134217728 50000"}, {"48Mi", "300m", "50331648 30000"}} {
		s.kubectl("patch", "pod", "p", "--subresource=resize", fmt.Sprintf(
			`--patch={"spec": {"containers": [{"name": "app", "resources": {"limits": {"memory": %q, "cpu": %q}}}]}}`, size.memory, size.cpu))
		after := s.awaitPod("p", func(p cluster.Pod) bool {
			return p.First().Resources.Limits["memory"] == size.memory && p.First().Resources.Limits["cpu"] == size.cpu
		})
		s.want(s.exec("p", printLimits), size.want)
		s.want(after.First().ContainerID, before.First().ContainerID)
	}
}

func TestUserNamespace(t *testing.T) {
	s := parallel(t)
	s.start("p", `hostUsers: false, `+scratchVolume+`, containers: [{`+idle+`, `+scratchMount+`}]`)
	if mapping := strings.Fields(s.exec("p", "cat /proc/self/uid_map")); len(mapping) != 3 || mapping[1] == "0" {
		t.Errorf("the pod's users are mapped as %q", mapping)
	}
	s.want(s.exec("p", "touch /scratch/file /file; id -u; stat -c %u /scratch/file /file /bin/busybox /etc/hosts"), "0 0 0 0 0")
}

func TestSharedProcessNamespace(t *testing.T) {
	s := parallel(t)
	s.start("p", `shareProcessNamespace: true, containers: [{`+idle+`}, {name: other, image: BUSYBOX, command: [sleep, "4242"]}]`)
	s.exec("p", "kill $(ps -o pid,args | awk '$2 == \"sleep\" && $3 == 4242 { print $1 }')")
	pod := s.awaitPod("p", func(p cluster.Pod) bool { return p.Status.ContainerStatuses[1].RestartCount > 0 })
	s.want(fmt.Sprint(pod.Status.ContainerStatuses[1].LastState.Terminated.ExitCode, pod.First().RestartCount), "143 0")
}

func TestHostNamespacesAndPorts(t *testing.T) {
	s, node := parallel(t), kube.Nodes[1]
	s.start("server", `nodeName: node2, containers: [
		{name: app, image: BUSYBOX, command: [probe, serve, ":80", mapped], ports: [{containerPort: 80, hostPort: 8080}]}]`)
	host := s.start("host", `nodeName: node2, hostNetwork: true, hostPID: true, hostIPC: true, containers: [{`+idle+`}]`)
	const identify = "hostname; for kind in net pid ipc; do readlink /proc/self/ns/$kind; done"
	s.want(s.exec("host", identify), s.onNode(node, identify))
	s.awaitExec("host", "timeout 5 wget -qO- "+host.Status.PodIP+":8080", "mapped")
}

func TestStaticPod(t *testing.T) {
	s, node := parallel(t), kube.Nodes[0]
	const file = cluster.StaticPodDir + "/static.yaml"
	manifest := expand("apiVersion: v1\nkind: Pod\nmetadata: {name: static, namespace: " + s.name + "}\nspec: {containers: [{" + idle + "}]}")
	s.onNode(node, "echo '"+manifest+"' >/run/static.yaml; mv /run/static.yaml "+file)
	s.awaitPod("static-node1", cluster.Pod.Ready)
	s.want(s.exec("static-node1", "hostname"), "static-node1")
	s.onNode(node, "rm "+file)
	s.await(func() error {
		if left := s.onNode(node, "crictl ps --quiet --namespace "+s.name); left != "" {
			return fmt.Errorf("container %s still runs", left)
		}
		return nil
	})
}

func TestRuntimeClassChoosesAHandler(t *testing.T) {
	s := parallel(t)
	for _, handler := range []string{cluster.Handler, "unknown"} {
		s.apply("apiVersion: node.k8s.io/v1\nkind: RuntimeClass\nmetadata: {name: " + handler + "}\nhandler: " + handler)
	}
	const (
		privileged = `containers: [{` + idle + `, securityContext: {privileged: true}}]`
		look       = "[ -e /dev/kmsg ] && echo host-devices || echo none"
	)
	s.start("default", privileged)
	s.want(s.exec("default", look), "host-devices")
	s.start("other", `runtimeClassName: `+cluster.Handler+`, `+privileged)
	s.want(s.exec("other", look), "none")
	s.create("refused", `runtimeClassName: unknown, containers: [{`+idle+`}]`)
	s.awaitEvent(`\"unknown\"`)
}
