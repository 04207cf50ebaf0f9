// Package idmap reads and checks the ID mappings of a user namespace or a mount.
package idmap

import (
	"math"
	"slices"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/problems"
)

const (
	// MaxID is the highest user or group ID. To the kernel, the next one means "leave it as it is".
	MaxID     = math.MaxUint32 - 1
	maxRanges = 340 // the kernel's limit
)

// OnHost returns the host's ID for one of the container's. It is 0 if the ID is not mapped.
func OnHost(mappings []specs.LinuxIDMapping, id uint32) (hostID int, mapped bool) {
	for _, m := range mappings {
		if id >= m.ContainerID && id-m.ContainerID < m.Size {
			return int(m.HostID) + int(id-m.ContainerID), true
		}
	}
	return 0, false
}

// Maps reports whether the container has that ID.
func Maps(mappings []specs.LinuxIDMapping, id uint32) bool {
	_, mapped := OnHost(mappings, id)
	return mapped
}

// Validate notes the faults for which the kernel only says "invalid argument".
func Validate(l *problems.List, field string, mappings []specs.LinuxIDMapping) {
	if len(mappings) > maxRanges {
		l.Add(field, "has more than %d ranges", maxRanges)
		return
	}
	for i, m := range mappings {
		if m.Size == 0 || uint64(max(m.ContainerID, m.HostID))+uint64(m.Size)-1 > MaxID {
			l.Add(problems.Index(field, i)+".size", "%d leaves the range empty, or takes it past the highest ID", m.Size)
		}
		if slices.ContainsFunc(mappings[:i], func(earlier specs.LinuxIDMapping) bool { return overlap(m, earlier) }) {
			l.Add(problems.Index(field, i), "overlaps an earlier range")
		}
	}
}

// overlap relies on unsigned subtraction: an ID below a range is as far outside it as one above.
func overlap(a, b specs.LinuxIDMapping) bool {
	return a.ContainerID-b.ContainerID < b.Size || b.ContainerID-a.ContainerID < a.Size ||
		a.HostID-b.HostID < b.Size || b.HostID-a.HostID < a.Size
}
