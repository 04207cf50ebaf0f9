// Package usage puts measurements into the messages of CRI's stats.
//
// What was not measured is nil, never zero: a kubelet would take a zero for a fact.
package usage

import (
	"strings"
	"time"

	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/image"
	"github.com/cri-oci/cri-oci/internal/cgroup"
	"github.com/cri-oci/cri-oci/network"
	"github.com/cri-oci/cri-oci/sandbox"
)

// CPU reports the time used in all, and its recent rate.
func CPU(measured sandbox.Usage) *runtimeapi.CpuUsage {
	stats := measured.Cgroup
	if stats == nil {
		return nil
	}
	return &runtimeapi.CpuUsage{
		Timestamp:            stats.Time.UnixNano(),
		UsageCoreNanoSeconds: value(uint64(stats.CPU.Usage)),
		UsageNanoCores:       value(measured.NanoCores),
		Psi:                  pressure(stats.CPU.Pressure),
	}
}

// Memory reports the use of memory, swap apart.
func Memory(stats *cgroup.Stats) *runtimeapi.MemoryUsage {
	if stats == nil {
		return nil
	}
	memory := &stats.Memory
	return &runtimeapi.MemoryUsage{
		Timestamp:       stats.Time.UnixNano(),
		WorkingSetBytes: value(memory.WorkingSet),
		AvailableBytes:  available(memory.Limit, memory.WorkingSet),
		UsageBytes:      value(memory.Usage),
		RssBytes:        value(memory.RSS),
		PageFaults:      value(memory.PageFaults),
		MajorPageFaults: value(memory.MajorPageFaults),
		Psi:             pressure(memory.Pressure),
	}
}

// Swap reports the use of swap.
func Swap(stats *cgroup.Stats) *runtimeapi.SwapUsage {
	if stats == nil {
		return nil
	}
	swap := stats.Memory.Swap
	return &runtimeapi.SwapUsage{
		Timestamp: stats.Time.UnixNano(), SwapUsageBytes: value(swap.Usage), SwapAvailableBytes: available(swap.Limit, swap.Usage),
	}
}

// IO reports the time spent waiting for block devices.
func IO(stats *cgroup.Stats) *runtimeapi.IoUsage {
	if stats == nil || stats.IO.Pressure == nil {
		return nil
	}
	return &runtimeapi.IoUsage{Timestamp: stats.Time.UnixNano(), Psi: pressure(stats.IO.Pressure)}
}

// Processes counts threads too, since each takes one of the node's process IDs.
func Processes(stats *cgroup.Stats) *runtimeapi.ProcessUsage {
	if stats == nil {
		return nil
	}
	return &runtimeapi.ProcessUsage{Timestamp: stats.Time.UnixNano(), ProcessCount: value(stats.PIDs.Current)}
}

// Network reports the traffic of a pod's own interfaces.
func Network(interfaces []sandbox.Interface) *runtimeapi.NetworkUsage {
	if len(interfaces) == 0 {
		return nil
	}
	usage := &runtimeapi.NetworkUsage{Timestamp: time.Now().UnixNano()}
	for _, link := range interfaces {
		counts := &runtimeapi.NetworkInterfaceUsage{
			Name:    strings.ToValidUTF8(link.Name, "?"), // a pod can name its links
			RxBytes: value(link.Received.Bytes), RxErrors: value(link.Received.Errors),
			TxBytes: value(link.Sent.Bytes), TxErrors: value(link.Sent.Errors),
		}
		if link.Name == network.Interface {
			usage.DefaultInterface = counts
		} else {
			usage.Interfaces = append(usage.Interfaces, counts)
		}
	}
	return usage
}

// Filesystem reports space on the file system that holds dir.
func Filesystem(dir string, used image.Usage) *runtimeapi.FilesystemUsage {
	if used.Time.IsZero() {
		used.Time = time.Now()
	}
	return &runtimeapi.FilesystemUsage{
		Timestamp:  used.Time.UnixNano(),
		FsId:       &runtimeapi.FilesystemIdentifier{Mountpoint: dir},
		UsedBytes:  value(uint64(used.Bytes)),
		InodesUsed: value(uint64(used.Inodes)),
	}
}

func value(number uint64) *runtimeapi.UInt64Value { return &runtimeapi.UInt64Value{Value: number} }

func available(limit, used uint64) *runtimeapi.UInt64Value {
	if limit == cgroup.Unlimited {
		return nil
	}
	return value(limit - min(used, limit))
}

func pressure(p *cgroup.Pressure) *runtimeapi.PsiStats {
	if p == nil {
		return nil
	}
	data := func(stall cgroup.Stall) *runtimeapi.PsiData {
		return &runtimeapi.PsiData{Total: uint64(stall.Total), Avg10: stall.Avg10, Avg60: stall.Avg60, Avg300: stall.Avg300}
	}
	return &runtimeapi.PsiStats{Full: data(p.Full), Some: data(p.Some)}
}
