package rdt

import (
	"maps"
	"slices"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// schemata returns the lines to write, in the order that runtime-spec prescribes.
func schemata(config *specs.LinuxIntelRdt) string {
	lines := slices.Concat(strings.Split(config.L3CacheSchema, "\n"), []string{config.MemBwSchema}, config.Schemata)
	return strings.Join(slices.DeleteFunc(lines, func(line string) bool { return line == "" }), "\n")
}

// compare checks that a group's schemata file says all that want says. The
// file lists every domain of every resource, so it may say more.
func compare(group, have, want string) error {
	present, wanted := settings(have), settings(want)
	for _, domain := range slices.Sorted(maps.Keys(wanted)) {
		if present[domain] != wanted[domain] {
			return errkind.Conflict.Errorf("group %s exists with %s=%s, not %s", group, domain, present[domain], wanted[domain])
		}
	}
	return nil
}

// settings maps each "RESOURCE:DOMAIN" of lines such as "L3:0=7f0;1=1f" to its
// value, without the padding that the kernel adds.
func settings(text string) map[string]string {
	values := make(map[string]string)
	for line := range strings.Lines(text) {
		resource, list, _ := strings.Cut(strings.Join(strings.Fields(line), ""), ":")
		for setting := range strings.SplitSeq(strings.TrimSuffix(list, ";"), ";") {
			domain, value, _ := strings.Cut(strings.ToLower(setting), "=")
			if value = strings.TrimLeft(strings.TrimPrefix(value, "0x"), "0"); value == "" {
				value = "0"
			}
			values[resource+":"+domain] = value
		}
	}
	return values
}
