// Package limits applies a partial change to a container's resources.
package limits

import (
	"encoding/json"
	"slices"

	specs "github.com/opencontainers/runtime-spec/specs-go"
)

// Merge returns base with all that change sets. Device rules add up. Either may be nil, and
// neither is changed.
func Merge(base, change *specs.LinuxResources) *specs.LinuxResources {
	var (
		merged  specs.LinuxResources
		pages   []specs.LinuxHugepageLimit
		devices []specs.LinuxDeviceCgroup
	)
	for _, layer := range []*specs.LinuxResources{base, change} {
		if layer == nil {
			continue
		}
		// What is unset is left out of the JSON, so decoding one over the other merges
		// them field by field. Plain data always encodes and decodes.
		data, _ := json.Marshal(layer)
		_ = json.Unmarshal(data, &merged)
		for _, limit := range layer.HugepageLimits {
			pages = slices.DeleteFunc(pages, func(l specs.LinuxHugepageLimit) bool { return l.Pagesize == limit.Pagesize })
			pages = append(pages, limit)
		}
		devices = append(devices, layer.Devices...)
	}
	merged.HugepageLimits, merged.Devices = pages, devices
	return &merged
}
