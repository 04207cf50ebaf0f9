package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/cri-oci/cri-oci/test/internal/cluster"
)

const podsPath = "/api/v1/namespaces/default/pods"

const podManifest = `{apiVersion: v1, kind: Pod, metadata: {name: pod-%d}, spec: {
  terminationGracePeriodSeconds: 1,
  containers: [{name: app, image: "` + cluster.Busybox + `", command: [sleep, infinity]}]}}`

// timePods prints a table of the time from the creation of the first of the pods
// until all are Ready, with the image already on the nodes.
func timePods(pods, rounds int) error {
	cluster.Enter()
	fmt.Printf("| runtime | %d pods Ready, median | each round |\n|---|---|---|\n", pods)
	for _, runtime := range []cluster.Runtime{cluster.CRIOCI, cluster.Containerd} {
		times, err := timeRounds(runtime, pods, rounds)
		if err != nil {
			return err
		}
		var each []string
		for _, took := range times {
			each = append(each, fmt.Sprintf("%.1f", took.Seconds()))
		}
		slices.Sort(times)
		fmt.Printf("| %s | %.1f s | %s |\n", runtime, times[len(times)/2].Seconds(), strings.Join(each, ", "))
	}
	return nil
}

func timeRounds(runtime cluster.Runtime, pods, rounds int) (times []time.Duration, err error) {
	c, err := cluster.Start(runtime)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, c.Close()) }()
	// A small round that does not count puts the images on both nodes.
	for _, count := range append([]int{10}, slices.Repeat([]int{pods}, rounds)...) {
		if err := removePods(c); err != nil {
			return nil, err
		}
		took, err := timeRound(c, count)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", runtime, err)
		}
		times = append(times, took)
	}
	return times[1:], nil
}

func timeRound(c *cluster.Cluster, pods int) (time.Duration, error) {
	start, created := time.Now(), make(chan error, pods)
	for i := range pods {
		go func() { created <- c.Send(http.MethodPost, podsPath, fmt.Sprintf(podManifest, i)) }()
	}
	for range pods {
		if err := <-created; err != nil {
			return 0, err
		}
	}
	ready := map[string]bool{}
	for len(ready) < pods {
		// The API server ends a watch that falls behind. The next begins with all that is running.
		err := watchReady(c, ready, pods)
		if err != nil && (!errors.Is(err, io.EOF) || time.Since(start) > roundTimeout) {
			return 0, fmt.Errorf("%d of %d pods are Ready: %w", len(ready), pods, err)
		}
	}
	return time.Since(start), nil
}

const roundTimeout = 10 * time.Minute

// watchReady notes the pods that are Ready, until there are that many.
func watchReady(c *cluster.Cluster, ready map[string]bool, pods int) error {
	// With Debian's old etcd, a watch that names no version times out.
	watch, err := c.Request(http.MethodGet, podsPath+"?watch=1&resourceVersion=0&fieldSelector=status.phase=Running", "")
	if err != nil {
		return err
	}
	defer watch.Close()
	for events := json.NewDecoder(watch); len(ready) < pods; {
		var event struct{ Object cluster.Pod }
		if err := events.Decode(&event); err != nil {
			return err
		}
		if event.Object.Ready() {
			ready[event.Object.Metadata.Name] = true
		}
	}
	return nil
}

// removePods waits for the runtimes too, so that a round does not pay for the last one.
func removePods(c *cluster.Cluster) error {
	if err := c.Send(http.MethodDelete, podsPath, ""); err != nil {
		return err
	}
	return cluster.Await(func() error {
		var pods struct{ Items []struct{} }
		if err := c.Get(podsPath, &pods); err != nil || len(pods.Items) > 0 {
			return errors.Join(fmt.Errorf("%d pods remain", len(pods.Items)), err)
		}
		for _, n := range c.Nodes {
			if left, err := n.Shell("crictl pods --quiet"); err != nil || left != "" {
				return errors.Join(fmt.Errorf("%s still has pods", n.Name), err)
			}
		}
		return nil
	})
}
