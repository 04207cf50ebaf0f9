package sandbox

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/cri-oci/cri-oci/image"
	"github.com/cri-oci/cri-oci/internal/cgroup"
	"github.com/cri-oci/cri-oci/internal/errkind"
)

// Detail says how much to measure.
type Detail int

// The levels of detail.
const (
	Summary Detail = iota // CPU, memory, swap and pressure
	Full                  // all that the kernel counts
)

// Usage is what a cgroup uses.
type Usage struct {
	// Cgroup is nil if there is none to measure, as for a container that has exited.
	Cgroup *cgroup.Stats
	// NanoCores is the rate of CPU use since an earlier call, or else since creation.
	NanoCores uint64
}

// ContainerStats is what a container uses.
type ContainerStats struct {
	Usage
	// Layer is its writable layer, as last measured in the background.
	Layer image.Usage
	// PIDs are its processes, with Full detail.
	PIDs []int
}

// PodStats is what a pod uses.
type PodStats struct {
	// Usage is that of the pod's CgroupParent. Without one, it is the sum of its containers' main figures.
	Usage
	// Interfaces are those of the pod's own network namespace, but for loopback.
	Interfaces []Interface
}

// Interface counts the traffic of a network interface.
type Interface struct {
	Name           string
	Received, Sent Traffic
}

// Traffic counts one direction.
type Traffic struct{ Bytes, Packets, Errors, Dropped uint64 }

// ContainerStats measures a container. It walks no file system.
func (n *Node) ContainerStats(id string, detail Detail) (ContainerStats, error) {
	c, err := n.findContainer(id)
	if err != nil {
		return ContainerStats{}, err
	}
	r, stats := c.record.Get(), ContainerStats{Layer: n.images.RootUsage(c.id)}
	if r.State == Exited {
		return stats, nil
	}
	group, err := n.cgroups.Group(r.Driver, r.CgroupsPath)
	if err == nil {
		stats.Cgroup, err = measure(group, detail)
	}
	if err == nil && detail == Full {
		stats.PIDs, err = group.PIDs()
	}
	// A cgroup that is gone is that of a container that has just exited.
	if err := unlessGone(err); err != nil {
		return stats, fmt.Errorf("measure container %s: %w", r.Name, err)
	}
	stats.NanoCores = c.cpu.rate(stats.Cgroup, r.CreatedAt)
	return stats, nil
}

// PodStats measures a pod. One that is not ready uses nothing.
func (n *Node) PodStats(id string, detail Detail) (stats PodStats, err error) {
	p, err := n.findPod(id)
	if err != nil {
		return stats, err
	}
	pod := p.view()
	if !pod.Ready {
		return stats, nil
	}
	group, err := n.cgroups.Parent(n.driver, pod.CgroupParent)
	if err == nil {
		stats.Cgroup, err = measure(group, detail)
	}
	if errors.Is(err, errkind.NotFound) {
		stats.Cgroup, err = n.sumContainers(p, detail)
	}
	if err == nil && !pod.HostNetwork {
		stats.Interfaces, err = interfacesOf(pod)
	}
	if err != nil && p.view().Ready {
		return stats, fmt.Errorf("measure pod %s: %w", pod.Name, err)
	}
	stats.NanoCores = p.cpu.rate(stats.Cgroup, pod.CreatedAt)
	return stats, nil
}

func measure(group *cgroup.Group, detail Detail) (*cgroup.Stats, error) {
	if detail == Full {
		return group.Stats()
	}
	return group.Summary()
}

func (n *Node) sumContainers(p *pod, detail Detail) (*cgroup.Stats, error) {
	sum := &cgroup.Stats{Time: time.Now()}
	sum.Memory.Limit, sum.Memory.Swap.Limit, sum.PIDs.Limit, sum.CPU.Quota = cgroup.Unlimited, cgroup.Unlimited, cgroup.Unlimited, cgroup.Unlimited
	for _, c := range n.containersOf(p) {
		stats, err := n.ContainerStats(c.id, detail)
		if err := unlessGone(err); err != nil {
			return nil, err
		}
		if one := stats.Cgroup; one != nil {
			sum.CPU.Usage += one.CPU.Usage
			sum.Memory.Usage += one.Memory.Usage
			sum.Memory.WorkingSet += one.Memory.WorkingSet
			sum.Memory.RSS += one.Memory.RSS
			sum.Memory.PageFaults += one.Memory.PageFaults
			sum.Memory.MajorPageFaults += one.Memory.MajorPageFaults
			sum.PIDs.Current += one.PIDs.Current
		}
	}
	return sum, nil
}

// meter turns a count of CPU time into a rate.
type meter struct {
	mu   sync.Mutex
	at   time.Time
	used time.Duration
	last uint64
}

// shortestSample keeps callers that come close together from seeing a rate over a few microseconds.
const shortestSample = time.Second

func (m *meter) rate(stats *cgroup.Stats, since time.Time) uint64 {
	if stats == nil {
		return 0
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if !m.at.IsZero() {
		if since = m.at; stats.Time.Sub(since) < shortestSample {
			return m.last
		}
	}
	used, elapsed := max(0, stats.CPU.Usage-m.used), max(1, stats.Time.Sub(since))
	m.at, m.used, m.last = stats.Time, stats.CPU.Usage, uint64(1e9*float64(used)/float64(elapsed))
	return m.last
}

func interfacesOf(pod *Pod) ([]Interface, error) {
	var table []byte
	err := inNetworkOf(pod, func() (err error) {
		table, err = os.ReadFile("/proc/thread-self/net/dev")
		return err
	})
	return parseInterfaces(string(table)), err
}

// parseInterfaces reads /proc/net/dev, where a name and a colon lead eight counts for each direction.
func parseInterfaces(table string) (interfaces []Interface) {
	const perDirection = 8
	for line := range strings.Lines(table) {
		name, counts, _ := strings.Cut(strings.TrimSpace(line), ":")
		fields := strings.Fields(counts)
		if name == "lo" || len(fields) < 2*perDirection {
			continue
		}
		traffic := func(fields []string) (t Traffic) {
			for i, count := range []*uint64{&t.Bytes, &t.Packets, &t.Errors, &t.Dropped} {
				*count, _ = strconv.ParseUint(fields[i], 10, 64)
			}
			return t
		}
		interfaces = append(interfaces, Interface{Name: name, Received: traffic(fields), Sent: traffic(fields[perDirection:])})
	}
	return interfaces
}
