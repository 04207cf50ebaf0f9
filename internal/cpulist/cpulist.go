// Package cpulist reads the kernel's lists of CPUs and memory nodes.
package cpulist

import (
	"fmt"
	"strconv"
	"strings"
)

// limit is the most CPUs that Linux can be built for.
const limit = 8192

// Parse returns the members of a list such as "0-3,7", in order and each once.
func Parse(list string) ([]uint16, error) {
	if list = strings.TrimSpace(list); list == "" {
		return nil, nil
	}
	var in [limit]bool
	var highest uint64
	for part := range strings.SplitSeq(list, ",") {
		from, to, isRange := strings.Cut(strings.TrimSpace(part), "-")
		if !isRange {
			to = from
		}
		first, firstErr := strconv.ParseUint(from, 10, 16)
		last, lastErr := strconv.ParseUint(to, 10, 16)
		if firstErr != nil || lastErr != nil || first > last || last >= limit {
			return nil, fmt.Errorf("%q is neither a number below %d nor a range of them", part, limit)
		}
		for n := first; n <= last; n++ {
			in[n] = true
		}
		highest = max(highest, last)
	}
	var members []uint16
	for n := uint16(0); uint64(n) <= highest; n++ {
		if in[n] {
			members = append(members, n)
		}
	}
	return members, nil
}
