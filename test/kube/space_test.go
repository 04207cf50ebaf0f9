//go:build kube

package kube

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/cri-oci/cri-oci/test/internal/cluster"
	"github.com/cri-oci/cri-oci/test/internal/images"
)

// A space is one test's namespace. Its steps end the test when they fail.
type space struct {
	*testing.T
	name string
}

// alone returns the namespace of a test that no other runs beside.
func alone(t *testing.T) space {
	s := space{t, strings.ToLower(strings.ReplaceAll(t.Name(), "/", "-"))}
	s.must(kube.Send(http.MethodPost, "/api/v1/namespaces", "{metadata: {name: "+s.name+"}}"))
	t.Cleanup(func() {
		if t.Failed() {
			state, err := kube.Kubectl("", "--namespace", s.name, "get", "pods,events", "--output=wide")
			t.Log(err, "\n", state)
		}
		s.must(kube.Send(http.MethodDelete, s.path("pods")+"?gracePeriodSeconds=1", ""))
		s.must(kube.Send(http.MethodDelete, "/api/v1/namespaces/"+s.name, ""))
	})
	s.await(func() error { return kube.Get(s.path("serviceaccounts/default"), &struct{}{}) })
	return s
}

func parallel(t *testing.T) space {
	t.Parallel()
	return alone(t)
}

func (s space) path(rest string) string { return "/api/v1/namespaces/" + s.name + "/" + rest }

func (s space) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s space) await(check func() error) {
	s.Helper()
	s.must(cluster.Await(check))
}

// want compares two texts, apart from the kind and amount of white space.
func (s space) want(got, want string) {
	s.Helper()
	if squeeze(got) != squeeze(want) {
		s.Errorf("got %q, want %q", got, want)
	}
}

func squeeze(text string) string { return strings.Join(strings.Fields(text), " ") }

func (s space) kubectl(args ...string) string {
	s.Helper()
	return s.feed("", args...)
}

func (s space) feed(input string, args ...string) string {
	s.Helper()
	printed, err := kube.Kubectl(input, append([]string{"--namespace", s.name}, args...)...)
	s.must(err)
	return printed
}

// apply takes YAML in which BUSYBOX stands for that image, and tabs may indent.
func (s space) apply(manifest string) {
	s.Helper()
	s.feed(expand(manifest), "apply", "--filename=-")
}

var expand = strings.NewReplacer("BUSYBOX", cluster.Busybox, "\t", "  ").Replace

// create makes a pod from the fields of its spec, in YAML's flow style.
func (s space) create(name, spec string) {
	s.Helper()
	s.must(kube.Send(http.MethodPost, s.path("pods"), expand(fmt.Sprintf("metadata: {name: %s}\nspec: {%s}", name, spec))))
}

// idle is the fields of a container that waits for SIGTERM.
const idle = `name: app, image: BUSYBOX, command: [probe, pause]`

// script returns the fields of a container that runs a shell script.
func script(text string) string {
	return fmt.Sprintf(`name: app, image: BUSYBOX, command: [sh, -ec, %q]`, text)
}

// start makes a pod and waits until it is Ready.
func (s space) start(name, spec string) cluster.Pod {
	s.Helper()
	s.create(name, spec)
	return s.awaitPod(name, cluster.Pod.Ready)
}

func (s space) awaitPod(name string, reached func(cluster.Pod) bool) (pod cluster.Pod) {
	s.Helper()
	s.await(func() error {
		pod = cluster.Pod{}
		if err := kube.Get(s.path("pods/"+name), &pod); err != nil || reached(pod) {
			return err
		}
		return fmt.Errorf("pod %s is %+v", name, pod)
	})
	return pod
}

func ended(p cluster.Pod) bool { return p.Status.Phase == "Succeeded" || p.Status.Phase == "Failed" }

func (s space) pods(label string) []cluster.Pod {
	s.Helper()
	var list struct{ Items []cluster.Pod }
	s.must(kube.Get(s.path("pods?labelSelector="+label), &list))
	return list.Items
}

// exec runs a script in a pod's first container.
func (s space) exec(pod, script string) string {
	s.Helper()
	return s.kubectl("exec", pod, "--", "sh", "-ec", script)
}

// awaitExec repeats a script until it prints what is wanted.
func (s space) awaitExec(pod, script, want string) {
	s.Helper()
	s.await(func() error {
		got, err := kube.Kubectl("", "--namespace", s.name, "exec", pod, "--", "sh", "-ec", script)
		if err == nil && squeeze(got) != want {
			err = fmt.Errorf("%s prints %q, not %q", script, got, want)
		}
		return err
	})
}

func (s space) onNode(n *cluster.Node, script string) string {
	s.Helper()
	printed, err := n.Shell(script)
	s.must(err)
	return printed
}

// publish puts busybox with further files in the registry, and returns its name.
func (s space) publish(name string, files ...images.File) string {
	s.Helper()
	busybox, err := images.Busybox()
	s.must(err)
	return kube.Registry.Add(name, busybox.With(files...))
}
