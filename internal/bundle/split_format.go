package bundle

import (
	"runtime"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/bundle/profile"
	"github.com/cri-oci/cri-oci/internal/errkind"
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
		b.Spec.Version, b.Draft.Repeatable = draftSpecVersion, true
	}
	if p := b.Spec.Process; p != nil && b.draftSpelling {
		p.Cwd, p.Capabilities = draftCwd(p.Cwd), draftCapabilities(config.Linux.Capabilities)
	}
	if config.Platform == nil {
		return errkind.Invalid.Errorf("platform: is missing; for this machine it is {\"os\": \"linux\", \"arch\": %q}", runtime.GOARCH)
	}
	return config.Platform.check("platform.")
}
