// Package environ reads and combines lists of environment variables, each written as NAME=value.
package environ

import (
	"slices"
	"strings"
)

// DefaultPath is the PATH of a process that is given none.
const DefaultPath = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"

// Merge returns a new list with the last value of each variable, in the place of its first.
// It skips what some builders leave in an image although it sets nothing: a name with no "=".
func Merge(lists ...[]string) []string {
	var merged []string
	places := make(map[string]int)
	for _, entry := range slices.Concat(lists...) {
		name, _, assigns := strings.Cut(entry, "=")
		switch place, seen := places[name]; {
		case !assigns || name == "":
		case seen:
			merged[place] = entry
		default:
			places[name] = len(merged)
			merged = append(merged, entry)
		}
	}
	return merged
}

// Lookup returns the last value of a variable.
func Lookup(list []string, name string) (value string, found bool) {
	for _, entry := range slices.Backward(list) {
		if value, found := strings.CutPrefix(entry, name+"="); found {
			return value, true
		}
	}
	return "", false
}
