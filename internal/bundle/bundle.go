// Package bundle reads a bundle in any of its three formats, and keeps what is portable in it
// apart from what is one host's.
//
// Loading goes the same way for all formats: config.json becomes a spec; if the bundle was pulled,
// what a stranger may not ask for is refused; then the host's runtime.json is laid over it.
package bundle

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/bundle/profile"
	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/problems"
	"github.com/cri-oci/cri-oci/oci"
)

// The names at the top of a bundle.
const (
	ConfigFile    = "config.json"
	RuntimeFile   = "runtime.json"
	SignaturesDir = "signatures"
	// OriginFile marks a bundle as a stranger's. It says where it was pulled from.
	OriginFile = SignaturesDir + "/origin"
)

// profileAnnotation holds the profile that the caller of [Load] chose, which no file of the bundle
// knows. A container keeps it, so that [Apply] reads the bundle in the same way.
const profileAnnotation = "cri-oci.bundle.profile"

// Format is the layout of a config.json.
type Format string

// The formats.
const (
	Current Format = "current"
	Split   Format = "split"
	OCF     Format = "Open Container Format"
)

// Bundle is a loaded bundle.
type Bundle struct {
	*oci.Bundle
	Format Format

	profile profile.Name // the one that config.json asks for
	// draftSpelling says that runtime.json is written as the 2015 draft has it.
	draftSpelling bool
	points        []mountPoint
}

// mountPoint is a place in a split bundle's root, which the host may fill.
type mountPoint struct {
	Name string `json:"name"`
	Path string `json:"path"`
}

// Load returns the bundle in dir as it is to run on this host.
// A profile that is not empty takes the place of any that the bundle's files name.
func Load(dir string, chosen profile.Name) (*Bundle, error) {
	b, err := load(dir, chosen)
	if err != nil {
		return nil, err
	}
	return b, nil
}

// load goes on after a problem, to find the others. The bundle is nil if config.json cannot be
// decoded, and beside any error it is fit only for finding more.
func load(dir string, chosen profile.Name) (*Bundle, error) {
	b, configErr := readConfig(dir)
	if b == nil {
		return nil, configErr
	}
	b.noteProfile(chosen)
	host, hostErr := b.readHost()
	pulled := IsPulled(b.Dir)
	if b.Format == Current && host == nil && !pulled && chosen == "" {
		return b, hostErr
	}
	host = cmp.Or(host, new(hostSettings))
	return b, problems.Of(configErr, hostErr, b.adapt(host, cmp.Or(chosen, host.profile), pulled))
}

// adapt turns what config.json says into what runs on this host.
func (b *Bundle) adapt(host *hostSettings, chosen profile.Name, pulled bool) error {
	b.Spec.Linux = cmp.Or(b.Spec.Linux, new(specs.Linux))
	if own := b.Spec.Linux.Resources; own != nil && host.deviceRules != nil {
		own.Devices = nil // the host's take their place, so nobody need grant them
	}
	var errs []error
	if pulled {
		errs = append(errs, b.confine(host, chosen))
	}
	if errs = append(errs, b.layOver(host)); b.Spec.Process == nil {
		return problems.Of(errs...)
	}
	errs = append(errs, cmp.Or(chosen, b.profile).Apply(b.Spec))
	if pulled {
		errs = append(errs, b.reassert(host, chosen))
	}
	// Further processes have no confinement of their own. The executor copies the rest.
	for i := range b.Draft.Processes {
		b.Draft.Processes[i].NoNewPrivileges = b.Spec.Process.NoNewPrivileges
	}
	return problems.Of(errs...)
}

// noteProfile also takes out a note that came with the bundle.
func (b *Bundle) noteProfile(chosen profile.Name) {
	delete(b.Spec.Annotations, profileAnnotation)
	if chosen == "" {
		return
	}
	if b.Spec.Annotations == nil {
		b.Spec.Annotations = map[string]string{}
	}
	b.Spec.Annotations[profileAnnotation] = string(chosen)
}

// ReadConfig returns what config.json alone says, with nothing of this host's.
func ReadConfig(dir string) (*Bundle, error) {
	b, err := readConfig(dir)
	if err != nil {
		return nil, err
	}
	return b, nil
}

// readConfig returns a draft that could be decoded beside its problems.
func readConfig(dir string) (*Bundle, error) {
	if err := checkRegular(filepath.Join(dir, ConfigFile)); err != nil {
		return nil, err
	}
	current, strictErr := oci.LoadBundle(dir)
	if strictErr == nil && current.Spec.Version != "" {
		return &Bundle{Bundle: current, Format: Current}, nil
	}
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	b := &Bundle{Bundle: &oci.Bundle{Dir: dir}}
	file, err := readDocument(filepath.Join(dir, ConfigFile))
	switch {
	case err != nil:
		return nil, cmp.Or(strictErr, err)
	case file.has("processes"), file.has("rootfs"):
		b.Format, err = OCF, b.readOCF(file)
	case file.has("version") && !file.has("ociVersion"):
		b.Format, err = Split, b.readSplit(file)
	case strictErr != nil:
		return nil, strictErr
	default:
		b.Bundle, b.Format = current, Current
	}
	if b.Spec == nil {
		return nil, err
	}
	return b, err
}

// CheckPresent refuses a folder that holds no bundle, before anything reads it as an empty one.
func CheckPresent(dir string) error {
	if _, err := os.Lstat(filepath.Join(dir, ConfigFile)); err != nil {
		return errkind.NotFound.Errorf("%s is not a bundle: %w", dir, err)
	}
	return nil
}

// IsPulled reports whether the bundle in dir came from a registry. In doubt, it did.
func IsPulled(dir string) bool {
	_, err := os.Lstat(filepath.Join(dir, OriginFile))
	return !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, syscall.ENOTDIR)
}

// RootPath returns where the root file system is.
func (b *Bundle) RootPath() string {
	if b.Spec.Root == nil {
		return ""
	}
	return b.hostPath(b.Spec.Root.Path)
}

func (b *Bundle) hostPath(name string) string {
	if filepath.IsAbs(name) {
		return name
	}
	return filepath.Join(b.Dir, name)
}

// Contains returns the real path of name from the bundle's top, if it is content that the digest
// covers. Through any other path, a container could rewrite runtime.json or reach the host.
func (b *Bundle) Contains(name string) (relative string, ok bool) {
	top, topErr := filepath.EvalSymlinks(b.Dir)
	target, targetErr := filepath.EvalSymlinks(b.hostPath(name))
	relative, err := filepath.Rel(top, target)
	first, _, _ := strings.Cut(relative, "/")
	return relative, errors.Join(topErr, targetErr, err) == nil && !slices.Contains([]string{".", "..", RuntimeFile, SignaturesDir}, first)
}
