package cgroup

import (
	"errors"
	"iter"
	"os"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/cpulist"
)

// A meter reads one directory's counters into stats. A file that is absent reads
// as empty, for kernels are built with and without nearly each of them.
type meter struct {
	directory
	stats *Stats
	all   bool // not only the summary

	absent bool  // some file was
	err    error // the first other failure
}

func (m *meter) text(file string) string {
	text, err := m.read(file)
	switch {
	case gone(err), errors.Is(err, unix.EOPNOTSUPP):
		m.absent = true
	case err != nil && m.err == nil:
		m.err = err
	}
	return text
}

func (m *meter) number(file string) uint64 { return number(m.text(file)) }

// limit reads a limit. v2 writes none as "max", and v1 as -1 or as the largest
// multiple of the page size.
func (m *meter) limit(file string) uint64 { return limitOf(m.text(file)) }

func limitOf(text string) uint64 {
	n, err := strconv.ParseUint(text, 10, 64)
	if err != nil || n >= 1<<62 {
		return Unlimited
	}
	return n
}

func number(text string) uint64 {
	n, _ := strconv.ParseUint(text, 10, 64)
	return n
}

func nanoseconds(n uint64) time.Duration  { return time.Duration(min(n, 1<<63-1)) }
func microseconds(n uint64) time.Duration { return nanoseconds(n * 1000) }

// pairs yields the lines of a file of "key number" lines.
func pairs(text string) iter.Seq2[string, string] {
	return func(yield func(string, string) bool) {
		for line := range strings.SplitSeq(text, "\n") {
			if key, value, ok := strings.Cut(line, " "); ok && !yield(key, value) {
				return
			}
		}
	}
}

func (m *meter) table(file string) map[string]uint64 { return tableOf(m.text(file)) }

func tableOf(text string) map[string]uint64 {
	table := make(map[string]uint64)
	for key, value := range pairs(text) {
		table[key] = number(value)
	}
	return table
}

func (m *meter) list(file string) []uint16 {
	list, _ := cpulist.Parse(m.text(file))
	return list
}

func (m *meter) pids() {
	m.stats.PIDs = PIDStats{Current: m.number("pids.current"), Limit: m.limit("pids.max")}
}

// device returns the entry for a device that is written "major:minor".
func (s *IOStats) device(name string) *DeviceIO {
	major, minor, _ := strings.Cut(name, ":")
	d := DeviceIO{Major: number(major), Minor: number(minor)}
	for i, known := range s.Devices {
		if known.Major == d.Major && known.Minor == d.Minor {
			return &s.Devices[i]
		}
	}
	s.Devices = append(s.Devices, d)
	return &s.Devices[len(s.Devices)-1]
}

// pageSizes returns the machine's huge page sizes, as cgroups spell them.
var pageSizes = sync.OnceValue(func() []string {
	entries, _ := os.ReadDir("/sys/kernel/mm/hugepages")
	var sizes []string
	for _, e := range entries {
		size := number(strings.TrimSuffix(strings.TrimPrefix(e.Name(), "hugepages-"), "kB"))
		switch {
		case size >= 1<<20:
			sizes = append(sizes, decimal(size>>20)+"GB")
		case size >= 1<<10:
			sizes = append(sizes, decimal(size>>10)+"MB")
		default:
			sizes = append(sizes, decimal(size)+"KB")
		}
	}
	return sizes
})

func (m *meter) hugePages(read func(prefix string) Counter) {
	m.stats.HugePages = make(map[string]Counter)
	for _, size := range pageSizes() {
		m.stats.HugePages[size] = read("hugetlb." + size + ".")
	}
}
