package cadvisor

import (
	"fmt"
	"os"
	"slices"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/cri-oci/cri-oci/internal/cgroup"
	"github.com/cri-oci/cri-oci/sandbox"
)

// No one host counts everything, so the measurements here are made up.
func TestEveryDescribedMetricIsReportedOnceWithItsLabels(t *testing.T) {
	pressure := &cgroup.Pressure{Some: cgroup.Stall{Total: 2900 * time.Millisecond}, Full: cgroup.Stall{Total: time.Second}}
	stats := &cgroup.Stats{HugePages: map[string]cgroup.Counter{"2MB": {}, "1GB": {}}}
	stats.CPU.Pressure, stats.Memory.Pressure, stats.IO.Pressure = pressure, pressure, pressure
	stats.IO.Devices = []cgroup.DeviceIO{{Major: 4000}, {Major: 4000, Minor: 1, WriteBytes: 7}}
	stats.Memory.Limit, stats.Memory.Swap.Limit, stats.PIDs.Limit = 100, 20, cgroup.Unlimited
	usage, pod := sandbox.Usage{Cgroup: stats}, &sandbox.Pod{ID: "p"}

	scrape, err := NewScrape(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	metrics := slices.Concat(
		scrape.Pod(pod, sandbox.PodStats{Usage: usage, Interfaces: []sandbox.Interface{{Name: "a\xfe"}, {Name: "a\xff"}}}),
		scrape.Container(pod, &sandbox.Container{ID: "c", HostPID: os.Getpid()}, "/c", sandbox.ContainerStats{Usage: usage}),
	)
	labels, values, seen := make(map[string]int), make(map[string]uint64), make(map[string]bool)
	for _, metric := range metrics {
		series := fmt.Sprint(metric.Name, metric.LabelValues)
		if _, err := proto.Marshal(metric); err != nil || seen[series] {
			t.Errorf("%s is doubled or malformed: %v", series, err)
		}
		seen[series], labels[metric.Name], values[metric.Name] = true, len(metric.LabelValues), metric.Value.Value
	}
	for _, descriptor := range Descriptors() {
		if got := labels[descriptor.Name]; got != len(descriptor.LabelKeys) {
			t.Errorf("%s has %d labels for the keys %v", descriptor.Name, got, descriptor.LabelKeys)
		}
	}
	for name, want := range map[string]uint64{
		"container_pressure_io_waiting_seconds_total": 2,
		"container_pressure_io_stalled_seconds_total": 1,
		"container_spec_memory_swap_limit_bytes":      120,
		"container_fs_writes_bytes_total":             7,
		"container_threads_max":                       0,
	} {
		if values[name] != want {
			t.Errorf("%s is %d, want %d", name, values[name], want)
		}
	}
}
