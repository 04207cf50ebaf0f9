package bundle

import (
	"runtime"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/bundle/profile"
	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/problems"
)

// splitConfig is the config.json of a split bundle. With a version from 1.0 on, its fields and
// those of runtime.json are spelt as in that version of the specification; before, as in the draft.
type splitConfig struct {
	specs.Spec
	Version  string       `json:"version"`
	Platform *platform    `json:"platform"`
	Mounts   []mountPoint `json:"mounts"`
	Profile  profile.Name `json:"profile"`
	Linux    struct {
		specs.Linux
		Capabilities []string `json:"capabilities"`
	} `json:"linux"`
}

func (b *Bundle) readSplit(file *document) error {
	var config splitConfig
	if err := decode(file, &config); err != nil {
		return err
	}
	b.Spec, b.points, b.profile = &config.Spec, config.Mounts, config.Profile
	b.Spec.Version, b.Spec.Linux = config.Version, &config.Linux.Linux
	b.Draft.FixedMountPoints = true
	if b.draftSpelling = config.Version == "pre-draft" || strings.HasPrefix(config.Version, "0."); b.draftSpelling {
		b.respell(config.Linux.Capabilities)
	}
	return problems.Of(config.checkPlatform(), config.checkPoints(), b.checkMisplaced(file.section("linux")))
}

// respell turns a spec that was decoded from the draft's spelling into a current one.
func (b *Bundle) respell(capabilities []string) {
	b.Spec.Version, b.Draft.Repeatable = draftSpecVersion, true
	if hooks := b.Spec.Hooks; hooks != nil {
		*hooks = draftHostHooks(*hooks)
	}
	if p := b.Spec.Process; p != nil {
		p.Cwd = draftCwd(p.Cwd)
		if capabilities != nil || p.Capabilities == nil {
			p.Capabilities = draftCapabilities(capabilities)
		}
	}
}

func (c *splitConfig) checkPlatform() error {
	if c.Platform == nil {
		return errkind.Invalid.Errorf("platform: is missing; for this machine it is {\"os\": \"linux\", \"arch\": %q}", runtime.GOARCH)
	}
	return c.Platform.check("platform.")
}

func (c *splitConfig) checkPoints() error {
	var l problems.List
	named := map[string]bool{}
	for i, point := range c.Mounts {
		if point.Path == "" {
			l.Add(problems.Index("mounts", i)+".path", "is missing: a mount point has a name and a path, and what is mounted there belongs in %s", RuntimeFile)
		}
		if point.Name != "" && named[point.Name] {
			l.Add(problems.Index("mounts", i)+".name", "%q names an earlier mount point too", point.Name)
		}
		named[point.Name] = true
	}
	return l.Err()
}

// checkMisplaced refuses the host's settings that a draft from before the split has in config.json,
// and for which a spec has no place there.
func (b *Bundle) checkMisplaced(linux object) error {
	var l problems.List
	for _, key := range []string{"rlimits", "apparmorProfile", "selinuxProcessLabel"} {
		if b.draftSpelling && linux.has(key) {
			l.Add("linux."+key, "belongs in %s", RuntimeFile)
		}
	}
	return l.Err()
}
