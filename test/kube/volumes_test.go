//go:build kube

package kube

import (
	"fmt"
	"strings"
	"testing"

	"github.com/cri-oci/cri-oci/test/internal/cluster"
	"github.com/cri-oci/cri-oci/test/internal/images"
)

// mounting returns the spec of an idle pod on node1 that has the volume at /v.
func mounting(volume, mountFields string) string {
	return `nodeName: node1, volumes: [{name: v, ` + volume + `}],
		containers: [{` + idle + `, volumeMounts: [{name: v, mountPath: /v, ` + mountFields + `}]}]`
}

const tryWrite = "; touch /v/new 2>/dev/null && echo writable || echo read-only"

func TestConfigMapVolumeFollowsChanges(t *testing.T) {
	s := parallel(t)
	s.kubectl("create", "configmap", "c", "--from-literal=colour=red")
	s.start("p", mounting(`configMap: {name: c}`, ""))
	s.want(s.exec("p", "cat /v/colour; echo"+tryWrite), "red read-only")
	s.kubectl("patch", "configmap", "c", `--patch={"data": {"colour": "blue"}}`)
	s.awaitExec("p", "cat /v/colour", "blue")
}

func TestSecretVolume(t *testing.T) {
	s := parallel(t)
	s.kubectl("create", "secret", "generic", "s", "--from-literal=word=hush")
	s.start("p", mounting(`secret: {secretName: s, defaultMode: 0400}`, ""))
	s.want(s.exec("p", "stat -Lc %a /v/word; stat -fc %T /v; cat /v/word"), "400 tmpfs hush")
}

func TestProjectedVolume(t *testing.T) {
	s := parallel(t)
	s.start("p", mounting(`projected: {sources: [
		{downwardAPI: {items: [{path: name, fieldRef: {fieldPath: metadata.name}}]}},
		{serviceAccountToken: {path: token}}]}`, ""))
	s.want(s.exec("p", "cat /v/name"), "p")
	review := fmt.Sprintf("apiVersion: authentication.k8s.io/v1\nkind: TokenReview\nspec: {token: %s}", s.exec("p", "cat /v/token"))
	s.want(s.feed(review, "create", "--filename=-", "--output=jsonpath={.status.user.username}"), "system:serviceaccount:"+s.name+":default")
}

func TestEmptyDirIsSharedAndOwnedByFSGroup(t *testing.T) {
	s := parallel(t)
	s.start("p", `securityContext: {runAsUser: 1000, fsGroup: 2000},
		volumes: [{name: scratch, emptyDir: {medium: Memory}}], containers: [{`+idle+`, `+scratchMount+`},
		{name: writer, image: BUSYBOX, command: [sh, -ec, "touch /scratch/file; exec probe pause"], `+scratchMount+`}]`)
	s.awaitExec("p", "stat -c %u:%g /scratch/file; stat -fc %T /scratch", "1000:2000 tmpfs")
}

func TestHostPathVolumeWithPropagation(t *testing.T) {
	s, node := parallel(t), kube.Nodes[0]
	s.onNode(node, "mkdir -p /var/lib/host/later; echo from-node >/var/lib/host/in")
	s.start("p", mounting(`hostPath: {path: /var/lib/host, type: Directory}`, "mountPropagation: HostToContainer"))
	s.onNode(node, "mount -t tmpfs tmpfs /var/lib/host/later; echo mounted >/var/lib/host/later/file")
	s.want(s.exec("p", "cat /v/in /v/later/file; echo from-pod >/v/out"), "from-node mounted")
	s.want(s.onNode(node, "cat /var/lib/host/out"), "from-pod")
}

func TestSubPathOfAFileAndOfAFolder(t *testing.T) {
	s := parallel(t)
	s.kubectl("create", "configmap", "c", "--from-literal=motd=hello")
	s.start("p", `volumes: [{name: c, configMap: {name: c}}, {name: e, emptyDir: {}}], containers: [{`+idle+`, volumeMounts: [
		{name: c, mountPath: /etc/motd, subPath: motd}, {name: e, mountPath: /part, subPath: a/b}, {name: e, mountPath: /whole}]}]`)
	s.want(s.exec("p", "touch /part/file; ls /whole/a/b; cat /etc/motd"), "file hello")
}

func TestImageVolume(t *testing.T) {
	s := parallel(t)
	data := kube.Registry.Add("data:1", images.Image{}.With(images.Dir("sub", 0o755), images.Regular("sub/file", 0o644, "payload\n")))
	s.start("whole", mounting(`image: {reference: "`+data+`"}`, ""))
	s.want(s.exec("whole", "cat /v/sub/file"+tryWrite), "payload read-only")
	s.start("part", mounting(`image: {reference: "`+data+`"}`, "subPath: sub"))
	s.want(s.exec("part", "cat /v/file"+tryWrite), "payload read-only")
}

func TestPullSecret(t *testing.T) {
	s := parallel(t)
	container := `containers: [{name: app, command: [probe, pause], image: "` + s.publish("private/app:1", images.Regular("private", 0o644, "yes")) + `"}]`
	s.create("without", container)
	s.awaitPod("without", func(p cluster.Pod) bool { return strings.Contains(p.First().State.Waiting.Reason, "ImagePull") })
	s.kubectl("create", "secret", "docker-registry", "key", "--docker-server="+cluster.RegistryAddress,
		"--docker-username="+registryUser, "--docker-password="+registryPassword)
	s.start("with", `imagePullSecrets: [{name: key}], `+container)
	s.want(s.exec("with", "cat /private"), "yes")
}
