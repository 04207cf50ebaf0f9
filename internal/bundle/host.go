package bundle

import (
	"cmp"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/bundle/profile"
	"github.com/cri-oci/cri-oci/internal/problems"
	"github.com/cri-oci/cri-oci/oci"
)

// hostSettings are a runtime.json in the current spelling. Each key of its sections replaces
// the same key of config.json, and each mount the one at the same place.
type hostSettings struct {
	profile  profile.Name
	mounts   []hostMount
	sections map[string]object
	// deviceRules come with the devices of a draft that has no resources. They replace the
	// bundle's rules, and leave its other limits alone.
	deviceRules []specs.LinuxDeviceCgroup
}

// hostSections are the objects of a spec that a runtime.json can change.
var hostSections = []string{"hooks", "process", "linux"}

// portableKeys are the settings of a spec that it cannot.
var portableKeys = []string{"root", "hostname", "domainname", "annotations"}

// readHost returns nil if the bundle has no runtime.json, or one that cannot be decoded.
func (b *Bundle) readHost() (*hostSettings, error) {
	file, err := readDocument(filepath.Join(b.Dir, RuntimeFile))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	var common struct {
		Profile profile.Name `json:"profile"`
		Mounts  []hostMount  `json:"mounts"`
	}
	if err := decode(file, &common); err != nil {
		return nil, err
	}
	host := &hostSettings{profile: common.Profile, mounts: common.Mounts, sections: map[string]object{}}
	var l problems.List
	for _, key := range portableKeys {
		if file.has(key) {
			l.Add(RuntimeFile+": "+key, "only %s can set this", ConfigFile)
		}
	}
	if b.draftSpelling {
		err = host.readDraft(file, &l)
	} else {
		err = host.readCurrent(file)
	}
	if err != nil {
		return nil, err
	}
	return host, l.Err()
}

func (h *hostSettings) readCurrent(file *document) error {
	for _, name := range hostSections {
		h.sections[name] = file.section(name)
	}
	// Decoding finds a value of the wrong type while its line is still known.
	return decode(file, new(struct {
		Hooks   specs.Hooks   `json:"hooks"`
		Process specs.Process `json:"process"`
		Linux   specs.Linux   `json:"linux"`
	}))
}

// edit changes each of the spec's sections that a runtime.json can, as JSON.
func (b *Bundle) edit(change func(name string, section object)) error {
	whole, err := recode[object](b.Spec)
	if err != nil {
		return err
	}
	for _, name := range hostSections {
		section := whole.section(name)
		change(name, section)
		whole.setSection(name, section)
	}
	b.Spec, err = recode[*specs.Spec](whole)
	return err
}

// layOver gives the spec the host's settings. A split bundle gets the standard environment's
// wherever the host says nothing, so that it is isolated with no runtime.json at all.
func (b *Bundle) layOver(host *hostSettings) error {
	if linux := b.Spec.Linux; b.Format == Split && linux.Namespaces == nil {
		profile.Isolate(b.Spec)
		if len(linux.UIDMappings) > 0 { // the draft has them in config.json, and the namespace in runtime.json
			linux.Namespaces = append(linux.Namespaces, specs.LinuxNamespace{Type: specs.UserNamespace})
		}
	}
	if err := b.replaceKeys(host); err != nil {
		return err
	}
	if linux := b.Spec.Linux; host.deviceRules != nil {
		linux.Resources = cmp.Or(linux.Resources, new(specs.LinuxResources))
		linux.Resources.Devices = host.deviceRules
	}
	if b.Format == Split {
		b.Spec.Mounts = b.standardMounts(host)
	}
	return b.fill(host.mounts)
}

func (b *Bundle) replaceKeys(host *hostSettings) error {
	return b.edit(func(name string, section object) { maps.Copy(section, host.sections[name]) })
}

// standardMounts returns those of the standard environment that a split bundle has a place for:
// the ones that it names, or if it names none and the host has no list, the ones whose folders it has.
func (b *Bundle) standardMounts(host *hostSettings) (mounts []specs.Mount) {
	standard := oci.DefaultSpec().Mounts
	if len(b.points) == 0 && host.mounts == nil {
		return slices.DeleteFunc(standard, func(m specs.Mount) bool {
			top, _, _ := strings.Cut(m.Destination[1:], "/")
			_, err := os.Lstat(filepath.Join(b.RootPath(), top))
			return err != nil
		})
	}
	// Every point gets an entry, to keep their order. One with no type is not filled yet.
	for _, point := range b.points {
		m := specs.Mount{Destination: point.Path}
		if i := indexAt(standard, point.Path); i >= 0 {
			m = standard[i]
		}
		mounts = append(mounts, m)
	}
	return mounts
}

func indexAt(mounts []specs.Mount, destination string) int {
	return slices.IndexFunc(mounts, func(m specs.Mount) bool { return samePlace(m.Destination, destination) })
}

func samePlace(a, b string) bool { return path.Join("/", a) == path.Join("/", b) }

// fill puts each of the host's mounts at its named point, in the place of the one with its
// destination, or else at the end.
func (b *Bundle) fill(mounts []hostMount) error {
	var l problems.List
	own := len(b.Spec.Mounts)
	filled := make([]bool, own)
	for i, m := range mounts {
		at := slices.IndexFunc(b.points, func(p mountPoint) bool { return p.Name == m.Name && m.Name != "" })
		switch {
		case at >= 0:
			m.Destination = b.points[at].Path
		case m.Destination == "":
			l.Add(RuntimeFile+": "+problems.Index("mounts", i), "has no destination, and %s names no mount point %q", ConfigFile, m.Name)
			continue
		default:
			at = indexAt(b.Spec.Mounts[:own], m.Destination)
		}
		if at >= 0 && !filled[at] {
			b.Spec.Mounts[at], filled[at] = m.spec(), true
		} else {
			b.Spec.Mounts = append(b.Spec.Mounts, m.spec())
		}
	}
	if b.Format == Split {
		b.Spec.Mounts = slices.DeleteFunc(b.Spec.Mounts, func(m specs.Mount) bool { return cmp.Or(m.Type, m.Source) == "" && len(m.Options) == 0 })
	}
	return l.Err()
}
