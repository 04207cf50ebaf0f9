package cri_test

import (
	"fmt"
	"os"
	"slices"
	"testing"
	"time"

	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/rig"
)

func containerStats(r *rig.Rig, id string) *runtimeapi.ContainerStats {
	reply, err := r.CRI.ContainerStats(r.Context(), &runtimeapi.ContainerStatsRequest{ContainerId: id})
	r.Must(err)
	return reply.Stats
}

func within(t *testing.T, what string, got, least, most uint64) {
	t.Helper()
	if got < least || got > most {
		t.Errorf("%s is %d, want %d to %d", what, got, least, most)
	}
}

func TestUseIsMeasured(t *testing.T) {
	r, pod := start(t)
	id := r.Shell(pod, "c", "head -c 2097152 /dev/zero >/file; exec probe alloc 20")
	r.WaitLog(id, "\n")
	r.Exec(id, "sh", "-c", "ping -c 1 $(ip route | awk '/default/ {print $3}')")
	// The writable layer is measured in the background.
	rig.Eventually(t, func() error {
		if used := containerStats(r, id).WritableLayer.GetUsedBytes().GetValue(); used < 2<<20 {
			return fmt.Errorf("the writable layer has %d bytes", used)
		}
		return nil
	})
	checkMetrics(t, r, id)
	checkStats(t, r, pod, id)
}

func checkStats(t *testing.T, r *rig.Rig, pod kubelet.Pod, id string) {
	stats := containerStats(r, id)
	memory := stats.Memory
	within(t, "working set", memory.WorkingSetBytes.GetValue(), 20<<20, 60<<20)
	within(t, "resident memory", memory.RssBytes.GetValue(), 20<<20, memory.UsageBytes.GetValue())
	same(t, "available memory", memory.AvailableBytes.GetValue(), 128<<20-memory.WorkingSetBytes.GetValue())
	within(t, "processor time", stats.Cpu.UsageCoreNanoSeconds.GetValue(), 1e5, 1e11)
	within(t, "writable layer", stats.WritableLayer.UsedBytes.GetValue(), 2<<20, 3<<20)
	if _, err := os.Stat("/proc/pressure/cpu"); err == nil && cgroupV2() && (stats.Cpu.Psi == nil || memory.Psi == nil || stats.Io.GetPsi() == nil) {
		t.Errorf("pressure is missing from %v", stats)
	}

	reply, err := r.CRI.PodSandboxStats(r.Context(), &runtimeapi.PodSandboxStatsRequest{PodSandboxId: pod.ID})
	r.Must(err)
	linux := reply.Stats.Linux
	same(t, "the pod's container and interface", []string{linux.Containers[0].Attributes.Id, linux.Network.DefaultInterface.GetName()}, []string{id, "eth0"})
	within(t, "the pod's memory", linux.Memory.WorkingSetBytes.GetValue(), 20<<20, 1<<30)
	within(t, "bytes sent", linux.Network.DefaultInterface.TxBytes.GetValue(), 64, 1<<20)
	within(t, "processes", linux.Process.ProcessCount.GetValue(), 1, 30)

	// The kubelet still counts the disk of a container that has ended.
	r.Stop(id, 0)
	within(t, "writable layer after the end", containerStats(r, id).WritableLayer.UsedBytes.GetValue(), 2<<20, 3<<20)
}

func checkMetrics(t *testing.T, r *rig.Rig, id string) {
	described, err := r.CRI.ListMetricDescriptors(r.Context(), &runtimeapi.ListMetricDescriptorsRequest{})
	r.Must(err)
	keys := make(map[string][]string)
	for _, descriptor := range described.Descriptors {
		keys[descriptor.Name] = descriptor.LabelKeys
	}
	reply, err := r.CRI.ListPodSandboxMetrics(r.Context(), &runtimeapi.ListPodSandboxMetricsRequest{})
	r.Must(err)
	same(t, "the container", reply.PodMetrics[0].ContainerMetrics[0].ContainerId, id)

	values, seen := make(map[string]uint64), make(map[string]bool)
	for _, metric := range slices.Concat(reply.PodMetrics[0].Metrics, reply.PodMetrics[0].ContainerMetrics[0].Metrics) {
		// Prometheus refuses a whole scrape over either fault.
		series := fmt.Sprint(metric.Name, metric.LabelValues)
		if seen[series] || len(metric.LabelValues) != len(keys[metric.Name]) {
			t.Fatalf("%s is doubled, or does not fit the labels %v", series, keys[metric.Name])
		}
		seen[series], values[metric.Name] = true, metric.Value.Value
		if metric.Name == "container_threads" {
			label := func(key string) string { return metric.LabelValues[slices.Index(keys[metric.Name], key)] }
			same(t, "labels", []string{label("namespace"), label("pod")}, []string{"default", "p"})
		}
	}
	now := uint64(time.Now().Unix())
	for name, bounds := range map[string][2]uint64{
		"container_memory_rss":                     {20 << 20, 60 << 20},
		"container_spec_memory_limit_bytes":        {128 << 20, 128 << 20},
		"container_spec_cpu_quota":                 {100_000, 100_000},
		"container_fs_usage_bytes":                 {2 << 20, 3 << 20},
		"container_processes":                      {1, 1},
		"container_file_descriptors":               {3, 10},
		"container_network_transmit_packets_total": {1, 100},
		"container_start_time_seconds":             {now - 600, now},
	} {
		within(t, name, values[name], bounds[0], bounds[1])
	}
}
