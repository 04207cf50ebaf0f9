package oci

import (
	"fmt"
	"slices"
)

// specVersion is the major, minor and patch number of a bundle's ociVersion. The specification
// has changed its mind on a few points, and a bundle gets what its own version promised.
type specVersion [3]int

// parseSpecVersion ignores a suffix such as "-dev".
func parseSpecVersion(text string) (v specVersion, ok bool) {
	_, err := fmt.Sscanf(text, "%d.%d.%d", &v[0], &v[1], &v[2])
	return v, err == nil
}

func (v specVersion) before(other specVersion) bool { return slices.Compare(v[:], other[:]) < 0 }

func (v specVersion) runsPrestartAtStart() bool      { return v.before(specVersion{1, 0, 2}) }
func (v specVersion) refusesUnknownCapability() bool { return v.before(specVersion{1, 1, 0}) }
func (v specVersion) forgivesPoststart() bool        { return v.before(specVersion{1, 3, 0}) }
