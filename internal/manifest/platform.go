package manifest

import (
	"cmp"
	"fmt"
	"math"
	"path"
	"runtime"
	"slices"
	"strings"

	v1 "github.com/opencontainers/image-spec/specs-go/v1"
)

// Host is the platform of this machine.
func Host() v1.Platform { return v1.Platform{OS: "linux", Architecture: runtime.GOARCH} }

// runs lists what a machine can run, best first, as architecture/variant. Variants that need
// more than the baseline are not among them.
func runs(architecture string) []string {
	switch architecture {
	case "amd64":
		return []string{"amd64", "386"}
	case "arm64":
		return []string{"arm64", "arm/v8", "arm/v7", "arm/v6", "arm/v5"}
	}
	return []string{architecture}
}

// normalize gives each platform one spelling.
func normalize(p v1.Platform) v1.Platform {
	p.OS = cmp.Or(strings.ToLower(p.OS), "linux")
	p.Architecture, p.Variant = strings.ToLower(p.Architecture), strings.ToLower(p.Variant)
	if p.Variant != "" && p.Variant[0] != 'v' {
		p.Variant = "v" + p.Variant
	}
	switch p.Architecture {
	case "x86_64", "x86-64":
		p.Architecture = "amd64"
	case "aarch64":
		p.Architecture = "arm64"
	case "i386":
		p.Architecture = "386"
	case "arm", "armhf":
		p.Architecture, p.Variant = "arm", cmp.Or(p.Variant, "v7")
	case "armel":
		p.Architecture, p.Variant = "arm", "v6"
	}
	switch p.Architecture + "/" + p.Variant {
	case "amd64/v1", "arm64/v8", "arm64/v8.0":
		p.Variant = ""
	}
	return p
}

// rank is lower for a better match, and negative for none.
func rank(p, host v1.Platform) int {
	if p = normalize(p); p.OS != host.OS {
		return -1
	}
	return slices.Index(runs(host.Architecture), path.Join(p.Architecture, p.Variant))
}

// candidates returns the entries of an index that may suit host, best first.
func candidates(entries []v1.Descriptor, host v1.Platform) []v1.Descriptor {
	order := func(d v1.Descriptor) int {
		switch {
		case d.ArtifactType != "" && d.ArtifactType != v1.MediaTypeImageConfig && d.ArtifactType != DockerConfig:
			return -1 // a signature, a bill of materials
		case d.Platform == nil:
			return math.MaxInt
		}
		return rank(*d.Platform, host)
	}
	fit := slices.DeleteFunc(slices.Clone(entries), func(d v1.Descriptor) bool { return order(d) < 0 })
	slices.SortStableFunc(fit, func(a, b v1.Descriptor) int { return cmp.Compare(order(a), order(b)) })
	return fit
}

func platformName(p v1.Platform) string {
	name := fmt.Sprintf("%.40q", path.Join(p.OS, p.Architecture, p.Variant))
	return name[1 : len(name)-1]
}

func platformNames(entries []v1.Descriptor) string {
	const most = 16
	var names []string
	for _, d := range entries {
		if d.Platform != nil && d.Platform.OS != "unknown" && len(names) < most && !slices.Contains(names, platformName(*d.Platform)) {
			names = append(names, platformName(*d.Platform))
		}
	}
	return cmp.Or(strings.Join(names, ", "), "none")
}
