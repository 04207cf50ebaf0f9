//go:build kube

package kube

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/cri-oci/cri-oci/test/internal/cluster"
)

type usage struct {
	CPU    struct{ UsageCoreNanoSeconds float64 }
	Memory struct{ WorkingSetBytes float64 }
}

type summary struct {
	Node struct {
		Runtime struct {
			ImageFs struct{ UsedBytes, CapacityBytes float64 }
		}
	}
	Pods []struct {
		usage
		PodRef    struct{ Namespace string }
		Network   struct{ TxBytes float64 }
		Processes struct {
			Count float64 `json:"process_count"`
		} `json:"process_stats"`
		Containers []struct {
			usage
			Rootfs, Logs struct{ UsedBytes float64 }
		}
	}
}

// What the measured container holds in memory, and has written.
const allocated, written = 20 << 20, 3 << 20

func TestStats(t *testing.T) {
	t.Parallel()
	for source, node := range map[string]string{"cadvisor": "node1", "cri": "node2"} {
		t.Run(source, func(t *testing.T) {
			s := parallel(t)
			s.start("p", `nodeName: `+node+`, containers: [{`+script("head -c 3145728 /dev/zero >/file; exec probe alloc 20")+`}]`)
			kubelet := "/api/v1/nodes/" + node + "/proxy"
			// Only containerd and CRI-O can tell cAdvisor which pod a cgroup is of.
			detailed := source == "cri" || kube.Runtime == cluster.Containerd
			s.await(func() error { return s.checkSummary(kubelet, detailed) })
			s.await(func() error {
				return s.checkMetrics(kubelet+"/metrics/resource", map[string]float64{
					"container_cpu_usage_seconds_total": 1e-6, "container_memory_working_set_bytes": allocated,
					"container_start_time_seconds": 1e9,
					"pod_cpu_usage_seconds_total":  1e-6, "pod_memory_working_set_bytes": allocated,
				})
			})
			if detailed {
				s.await(func() error {
					return s.checkMetrics(kubelet+"/metrics/cadvisor", map[string]float64{
						"container_memory_working_set_bytes": allocated, "container_network_transmit_bytes_total": 1,
					})
				})
			}
		})
	}
}

func atLeast(name string, got, least float64) error {
	if got < least {
		return fmt.Errorf("%s is %v, below %v", name, got, least)
	}
	return nil
}

func (s space) checkSummary(kubelet string, detailed bool) error {
	var all summary
	if err := kube.Get(kubelet+"/stats/summary", &all); err != nil {
		return err
	}
	for _, pod := range all.Pods {
		if pod.PodRef.Namespace != s.name || len(pod.Containers) != 1 {
			continue
		}
		c := pod.Containers[0]
		err := errors.Join(
			atLeast("the images' size", all.Node.Runtime.ImageFs.UsedBytes, 1<<20),
			atLeast("the size of their disk", all.Node.Runtime.ImageFs.CapacityBytes, 1<<20),
			atLeast("the pod's CPU time", pod.CPU.UsageCoreNanoSeconds, 1),
			atLeast("the pod's memory", pod.Memory.WorkingSetBytes, allocated),
			atLeast("the container's CPU time", c.CPU.UsageCoreNanoSeconds, 1),
			atLeast("the container's memory", c.Memory.WorkingSetBytes, allocated),
			atLeast("the container's writable layer", c.Rootfs.UsedBytes, written),
			atLeast("the container's log", c.Logs.UsedBytes, 1),
		)
		if detailed {
			err = errors.Join(err, atLeast("the pod's traffic", pod.Network.TxBytes, 1), atLeast("its processes", pod.Processes.Count, 1))
		}
		return err
	}
	return errors.New("the summary lacks the pod or its container")
}

// checkMetrics requires, of each metric, a sample in this namespace that reaches the given value.
func (s space) checkMetrics(path string, least map[string]float64) error {
	var page strings.Builder
	err := kube.Read(path, &page)
	for name, want := range least {
		var most float64
		samples := regexp.MustCompile(`(?m)^` + name + `\{.*namespace="` + s.name + `".*\} (\S+)`)
		for _, sample := range samples.FindAllStringSubmatch(page.String(), -1) {
			value, _ := strconv.ParseFloat(sample[1], 64) // what is no number counts as 0
			most = max(most, value)
		}
		err = errors.Join(err, atLeast(name, most, want))
	}
	return err
}

func TestEphemeralStorageLimitEvicts(t *testing.T) {
	s := parallel(t)
	s.create("p", `containers: [{`+script("head -c 3145728 /dev/zero >/file; exec probe pause")+`, resources: {limits: {ephemeral-storage: 1Mi}}}]`)
	s.awaitEvent("ephemeral local storage")
	s.awaitPod("p", ended)
}
