// Package cadvisor puts measurements under the names and labels of cAdvisor's metrics, which
// dashboards know, and which a kubelet serves in cAdvisor's place when it takes them from the CRI.
//
// Each metric has one value for each label key of its descriptor, and no two have the same name
// and labels: Prometheus would refuse the whole scrape.
package cadvisor

import (
	"slices"
	"strings"

	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"
)

// Descriptors describes every metric. The list never changes, because a kubelet asks only once.
func Descriptors() []*runtimeapi.MetricDescriptor {
	common := []string{"container", "id", "image", "name", "namespace", "pod"}
	all := make([]*runtimeapi.MetricDescriptor, len(catalogue))
	for i, entry := range &catalogue {
		all[i] = &runtimeapi.MetricDescriptor{Name: entry.name, Help: entry.help, LabelKeys: slices.Concat(common, strings.Fields(entry.labels))}
	}
	return all
}

// metric is an index into the catalogue.
type metric int

const (
	cpuUsage metric = iota
	cpuUser
	cpuSystem
	cpuPeriods
	cpuThrottledPeriods
	cpuThrottled
	cpuPeriod
	cpuQuota
	cpuShares

	memoryUsage
	memoryPeak
	memoryWorkingSet
	memoryRSS
	memoryCache
	memoryMapped
	memoryKernel
	memorySwap
	memoryLimitHits
	pageFaults
	oomKills
	memoryLimit
	swapLimit
	memoryReservation
	hugePagesUsage
	hugePagesPeak

	cpuStalled
	cpuWaiting
	memoryStalled
	memoryWaiting
	ioStalled
	ioWaiting

	deviceBytes
	reads
	readBytes
	writes
	writtenBytes
	layerBytes
	diskBytes
	diskInodes
	diskFreeInodes

	receivedBytes
	receivedPackets
	receivedErrors
	receivedDropped
	sentBytes
	sentPackets
	sentErrors
	sentDropped

	processes
	threads
	threadLimit
	descriptors
	sockets
	softLimit
	startTime
	lastSeen
)

const counter, gauge = runtimeapi.MetricType_COUNTER, runtimeapi.MetricType_GAUGE

var catalogue = [...]struct {
	name   string
	kind   runtimeapi.MetricType
	labels string // beside the common ones
	help   string
}{
	cpuUsage:            {"container_cpu_usage_seconds_total", counter, "cpu", "Processor time used, in seconds."},
	cpuUser:             {"container_cpu_user_seconds_total", counter, "", "Processor time used in user mode, in seconds."},
	cpuSystem:           {"container_cpu_system_seconds_total", counter, "", "Processor time used in the kernel, in seconds."},
	cpuPeriods:          {"container_cpu_cfs_periods_total", counter, "", "Periods of the CPU quota that have passed."},
	cpuThrottledPeriods: {"container_cpu_cfs_throttled_periods_total", counter, "", "Periods in which the CPU quota ran out."},
	cpuThrottled:        {"container_cpu_cfs_throttled_seconds_total", counter, "", "Time spent waiting for more CPU quota, in seconds."},
	cpuPeriod:           {"container_spec_cpu_period", gauge, "", "The period of the CPU quota, in microseconds."},
	cpuQuota:            {"container_spec_cpu_quota", gauge, "", "Processor time allowed in each period, in microseconds."},
	cpuShares:           {"container_spec_cpu_shares", gauge, "", "The share of contended processors, on the scale of cgroup v1."},

	memoryUsage:       {"container_memory_usage_bytes", gauge, "", "Memory charged, of all kinds."},
	memoryPeak:        {"container_memory_max_usage_bytes", gauge, "", "The most memory that was ever charged."},
	memoryWorkingSet:  {"container_memory_working_set_bytes", gauge, "", "Memory charged, less inactive file cache."},
	memoryRSS:         {"container_memory_rss", gauge, "", "Anonymous memory, in bytes."},
	memoryCache:       {"container_memory_cache", gauge, "", "File cache, in bytes."},
	memoryMapped:      {"container_memory_mapped_file", gauge, "", "File cache that is mapped, in bytes."},
	memoryKernel:      {"container_memory_kernel_usage", gauge, "", "Kernel memory, in bytes."},
	memorySwap:        {"container_memory_swap", gauge, "", "Swap in use, in bytes."},
	memoryLimitHits:   {"container_memory_failcnt", counter, "", "Times that the memory limit was reached."},
	pageFaults:        {"container_memory_failures_total", counter, "failure_type scope", "Page faults."},
	oomKills:          {"container_oom_events_total", counter, "", "Processes killed for lack of memory."},
	memoryLimit:       {"container_spec_memory_limit_bytes", gauge, "", "The memory limit, or 0 if there is none."},
	swapLimit:         {"container_spec_memory_swap_limit_bytes", gauge, "", "The limit on memory and swap together, or 0 if there is none."},
	memoryReservation: {"container_spec_memory_reservation_limit_bytes", gauge, "", "Memory that is reclaimed last."},
	hugePagesUsage:    {"container_hugetlb_usage_bytes", gauge, "pagesize", "Huge pages in use."},
	hugePagesPeak:     {"container_hugetlb_max_usage_bytes", gauge, "pagesize", "The most huge pages that were ever in use."},

	cpuStalled:    {"container_pressure_cpu_stalled_seconds_total", counter, "", "Time in which all tasks waited for a processor."},
	cpuWaiting:    {"container_pressure_cpu_waiting_seconds_total", counter, "", "Time in which some task waited for a processor."},
	memoryStalled: {"container_pressure_memory_stalled_seconds_total", counter, "", "Time in which all tasks waited for memory."},
	memoryWaiting: {"container_pressure_memory_waiting_seconds_total", counter, "", "Time in which some task waited for memory."},
	ioStalled:     {"container_pressure_io_stalled_seconds_total", counter, "", "Time in which all tasks waited for a block device."},
	ioWaiting:     {"container_pressure_io_waiting_seconds_total", counter, "", "Time in which some task waited for a block device."},

	deviceBytes:    {"container_blkio_device_usage_total", counter, "device major minor operation", "Bytes moved to or from a block device."},
	reads:          {"container_fs_reads_total", counter, "device", "Reads from a block device."},
	readBytes:      {"container_fs_reads_bytes_total", counter, "device", "Bytes read from a block device."},
	writes:         {"container_fs_writes_total", counter, "device", "Writes to a block device."},
	writtenBytes:   {"container_fs_writes_bytes_total", counter, "device", "Bytes written to a block device."},
	layerBytes:     {"container_fs_usage_bytes", gauge, "device", "The size of the writable layer."},
	diskBytes:      {"container_fs_limit_bytes", gauge, "device", "The size of the file system that holds the writable layer."},
	diskInodes:     {"container_fs_inodes_total", gauge, "device", "Inodes of the file system that holds the writable layer."},
	diskFreeInodes: {"container_fs_inodes_free", gauge, "device", "Free inodes of the file system that holds the writable layer."},

	receivedBytes:   {"container_network_receive_bytes_total", counter, "interface", "Bytes received."},
	receivedPackets: {"container_network_receive_packets_total", counter, "interface", "Packets received."},
	receivedErrors:  {"container_network_receive_errors_total", counter, "interface", "Errors in receiving."},
	receivedDropped: {"container_network_receive_packets_dropped_total", counter, "interface", "Packets dropped on arrival."},
	sentBytes:       {"container_network_transmit_bytes_total", counter, "interface", "Bytes sent."},
	sentPackets:     {"container_network_transmit_packets_total", counter, "interface", "Packets sent."},
	sentErrors:      {"container_network_transmit_errors_total", counter, "interface", "Errors in sending."},
	sentDropped:     {"container_network_transmit_packets_dropped_total", counter, "interface", "Packets dropped before sending."},

	processes:   {"container_processes", gauge, "", "Processes."},
	threads:     {"container_threads", gauge, "", "Threads."},
	threadLimit: {"container_threads_max", gauge, "", "The limit on threads, or 0 if there is none."},
	descriptors: {"container_file_descriptors", gauge, "", "Open file descriptors."},
	sockets:     {"container_sockets", gauge, "", "Open sockets."},
	softLimit:   {"container_ulimits_soft", gauge, "ulimit", "A soft resource limit of the first process."},
	startTime:   {"container_start_time_seconds", gauge, "", "When it started, in seconds since 1970."},
	lastSeen:    {"container_last_seen", gauge, "", "When it was measured, in seconds since 1970."},
}
