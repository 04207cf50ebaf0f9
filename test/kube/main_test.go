//go:build kube

// Package kube shows, through the API server of one cluster, that Kubernetes
// works on cri-oci. Tests that disturb a node run first, one at a time; the rest
// then run side by side.
package kube

import (
	"errors"
	"flag"
	"fmt"
	"net/http"
	"os"
	"regexp"
	"testing"

	"github.com/cri-oci/cri-oci/test/internal/cluster"
)

var kube *cluster.Cluster

func TestMain(m *testing.M) {
	cluster.Enter()
	var runtime cluster.Runtime
	flag.TextVar(&runtime, "runtime", cluster.CRIOCI, "the kubelets' `runtime`")
	flag.Parse()
	var err error
	if kube, err = cluster.Start(runtime); err == nil {
		kube.Registry.Inject(guardPrivateImages)
		m.Run()
		err = errors.Join(cluster.Await(nothingIsLeft), noPanics(), kube.Close())
	}
	if err != nil {
		fmt.Println(err)
		os.Exit(1)
	}
}

// nothingIsLeft checks the nodes once the tests' namespaces have been deleted.
func nothingIsLeft() error {
	for _, n := range kube.Nodes {
		left, err := n.Shell(`crictl pods --quiet; crictl ps --all --quiet
			find /sys/fs/cgroup -type d -name 'pod*'; ls /var/lib/kubelet/pods
			ip -oneline link show type veth | grep -v eth0@ || true
			grep -E ' /var/lib/kubelet/| nsfs .*net' /proc/mounts || true`)
		if err != nil || left != "" {
			return errors.Join(fmt.Errorf("%s still has:\n%s", n.Name, left), err)
		}
	}
	return nil
}

func noPanics() (err error) {
	for _, n := range kube.Nodes {
		log, readErr := os.ReadFile(fmt.Sprintf("%s/%s-%s.log", kube.Dir, n.Name, kube.Runtime))
		if err = errors.Join(err, readErr); regexp.MustCompile(`goroutine \d+ \[`).Match(log) {
			err = errors.Join(err, fmt.Errorf("the runtime of %s has panicked:\n%s", n.Name, log))
		}
	}
	return err
}

const registryUser, registryPassword = "reader", "s3cret"

var privatePath = regexp.MustCompile(`^/v2/private/`)

func guardPrivateImages(w http.ResponseWriter, r *http.Request, next http.Handler) {
	user, password, _ := r.BasicAuth()
	if privatePath.MatchString(r.URL.Path) && (user != registryUser || password != registryPassword) {
		w.Header().Set("WWW-Authenticate", `Basic realm="private"`)
		http.Error(w, "", http.StatusUnauthorized)
		return
	}
	next.ServeHTTP(w, r)
}
