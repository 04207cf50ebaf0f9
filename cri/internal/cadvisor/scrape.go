package cadvisor

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"time"
	"unicode/utf8"

	"golang.org/x/sys/unix"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/sandbox"
)

// Scrape is one pass over the node. It holds what all containers have in common.
type Scrape struct {
	time   time.Time
	disk   unix.Statfs_t
	device uint64 // of the disk

	mu      sync.Mutex        // guards devices
	devices map[uint64]string // the names of block devices, by number
}

// NewScrape begins a pass. The writable layers are under layerDir.
func NewScrape(layerDir string) (*Scrape, error) {
	s := &Scrape{time: time.Now(), devices: make(map[uint64]string)}
	var stat unix.Stat_t
	if err := cmp.Or(unix.Statfs(layerDir, &s.disk), unix.Stat(layerDir, &stat)); err != nil {
		return nil, fmt.Errorf("measure the file system of %s: %w", layerDir, err)
	}
	s.device = stat.Dev
	return s, nil
}

// Pod returns the metrics of a pod's cgroup and network.
func (s *Scrape) Pod(pod *sandbox.Pod, stats sandbox.PodStats) []*runtimeapi.Metric {
	out := s.newSeries("", pod.CgroupParent, "", pod.ID, pod.Name.Namespace, pod.Name.Name)
	out.add(startTime, uint64(pod.CreatedAt.Unix()))
	out.addCgroup(stats.Cgroup)
	for _, link := range stats.Interfaces {
		name := link.Name
		if !utf8.ValidString(name) { // a pod can name its links
			name = strconv.Quote(name)
		}
		out.add(receivedBytes, link.Received.Bytes, name)
		out.add(receivedPackets, link.Received.Packets, name)
		out.add(receivedErrors, link.Received.Errors, name)
		out.add(receivedDropped, link.Received.Dropped, name)
		out.add(sentBytes, link.Sent.Bytes, name)
		out.add(sentPackets, link.Sent.Packets, name)
		out.add(sentErrors, link.Sent.Errors, name)
		out.add(sentDropped, link.Sent.Dropped, name)
	}
	return out.metrics
}

// Container returns the metrics of a running container, whose cgroup is at cgroupPath.
func (s *Scrape) Container(pod *sandbox.Pod, container *sandbox.Container, cgroupPath string, stats sandbox.ContainerStats) []*runtimeapi.Metric {
	out := s.newSeries(container.Name.Name, cgroupPath, container.ImageName, container.ID, pod.Name.Namespace, pod.Name.Name)
	out.add(startTime, uint64(container.StartedAt.Unix()))
	out.addCgroup(stats.Cgroup)

	disk := s.deviceName(s.device)
	out.add(layerBytes, uint64(stats.Layer.Bytes), disk)
	out.add(diskBytes, s.disk.Blocks*uint64(s.disk.Frsize), disk)
	out.add(diskInodes, s.disk.Files, disk)
	out.add(diskFreeInodes, s.disk.Ffree, disk)

	open, connected := countDescriptors(stats.PIDs)
	out.add(processes, uint64(len(stats.PIDs)))
	out.add(descriptors, open)
	out.add(sockets, connected)
	var limit unix.Rlimit
	if container.HostPID != 0 && unix.Prlimit(container.HostPID, unix.RLIMIT_NOFILE, nil, &limit) == nil {
		out.add(softLimit, limit.Cur, "max_open_files")
	}
	return out.metrics
}

// countDescriptors skips the processes and descriptors that end while it counts.
func countDescriptors(pids []int) (all, sockets uint64) {
	var target [len("socket:")]byte
	for _, pid := range pids {
		dir, err := os.Open("/proc/" + strconv.Itoa(pid) + "/fd")
		if err != nil {
			continue
		}
		names, _ := dir.Readdirnames(0)
		all += uint64(len(names))
		for _, name := range names {
			if n, err := unix.Readlinkat(int(dir.Fd()), name, target[:]); err == nil && string(target[:n]) == "socket:" {
				sockets++
			}
		}
		_ = dir.Close()
	}
	return all, sockets
}

// deviceName gives /dev/sda for a block device, and the bare numbers for anything else.
func (s *Scrape) deviceName(number uint64) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	name, known := s.devices[number]
	if !known {
		name = fmt.Sprintf("%d:%d", unix.Major(number), unix.Minor(number))
		if target, err := os.Readlink("/sys/dev/block/" + name); err == nil {
			name = "/dev/" + filepath.Base(target)
		}
		s.devices[number] = name
	}
	return name
}

// series collects the metrics of one pod or container.
type series struct {
	*Scrape
	labels  []string
	metrics []*runtimeapi.Metric
}

// newSeries takes the values of the common labels.
func (s *Scrape) newSeries(labels ...string) *series {
	out := &series{Scrape: s, labels: slices.Clip(labels), metrics: make([]*runtimeapi.Metric, 0, len(catalogue))}
	out.add(lastSeen, uint64(s.time.Unix()))
	return out
}

func (s *series) add(which metric, value uint64, labels ...string) {
	s.metrics = append(s.metrics, &runtimeapi.Metric{
		Name:        catalogue[which].name,
		MetricType:  catalogue[which].kind,
		Timestamp:   s.time.UnixNano(),
		LabelValues: append(s.labels, labels...), // shared, unless there are more
		Value:       &runtimeapi.UInt64Value{Value: value},
	})
}
