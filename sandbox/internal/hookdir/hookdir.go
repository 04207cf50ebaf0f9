// Package hookdir adds the OCI hooks that an operator's folders describe to a container's spec.
//
// The files have the format 1.0.0 of oci-hooks(5), which CRI-O and Podman read. They are read
// for each container, so a change needs no restart. A file that is not understood fails the
// container: a hook may be what confines it.
package hookdir

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/textfile"
)

const (
	version  = "1.0.0"
	maxBytes = 1 << 20
)

// definition is one file.
type definition struct {
	Version string     `json:"version"`
	Hook    specs.Hook `json:"hook"`
	When    conditions `json:"when"`
	Stages  []string   `json:"stages"`
}

// conditions must all hold, of those that are set.
type conditions struct {
	Always        *bool             `json:"always"`
	Annotations   map[string]string `json:"annotations"`
	Commands      []string          `json:"commands"`
	HasBindMounts *bool             `json:"hasBindMounts"`
}

// Inject adds the matching hooks in dirs to spec, in the order of their files' names. Of files
// with one name, the one in the last folder counts. A folder need not exist.
func Inject(spec *specs.Spec, dirs []string) error {
	paths, err := list(dirs)
	if err != nil {
		return err
	}
	for _, path := range paths {
		text, err := textfile.Read(path, maxBytes)
		if err != nil {
			return fmt.Errorf("read hook: %w", err)
		}
		if err := inject(spec, text); err != nil {
			return errkind.Conflict.Errorf("hook %s: %w", path, err)
		}
	}
	return nil
}

func list(dirs []string) ([]string, error) {
	byName := map[string]string{}
	for _, dir := range dirs {
		entries, err := os.ReadDir(dir)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, fmt.Errorf("list hooks: %w", err)
		}
		for _, entry := range entries {
			if name := entry.Name(); strings.HasSuffix(name, ".json") && !strings.HasPrefix(name, ".") && !entry.IsDir() {
				byName[name] = filepath.Join(dir, name)
			}
		}
	}
	names := slices.Sorted(maps.Keys(byName))
	slices.SortStableFunc(names, func(a, b string) int { return strings.Compare(strings.ToLower(a), strings.ToLower(b)) })
	paths := make([]string, len(names))
	for i, name := range names {
		paths[i] = byName[name]
	}
	return paths, nil
}

func inject(spec *specs.Spec, text []byte) error {
	var d definition
	if err := json.Unmarshal(text, &d); err != nil {
		return err
	}
	switch {
	case d.Version != version:
		return fmt.Errorf("version is %q, and only %q is read", d.Version, version)
	case !filepath.IsAbs(d.Hook.Path):
		return fmt.Errorf("hook.path %q is not absolute", d.Hook.Path)
	case len(d.Stages) == 0:
		return errors.New("stages is empty")
	}
	applies, err := d.When.match(spec)
	if err != nil {
		return err
	}
	// The spec's own hooks may be those of a template that other containers share.
	var hooks specs.Hooks
	if spec.Hooks != nil {
		hooks = *spec.Hooks
	}
	for _, name := range d.Stages {
		list := stage(&hooks, name)
		if list == nil {
			return fmt.Errorf("stage %q is unknown", name)
		}
		*list = append(slices.Clip(*list), d.Hook)
	}
	if applies {
		spec.Hooks = &hooks
	}
	return nil
}

func stage(hooks *specs.Hooks, name string) *[]specs.Hook {
	return map[string]*[]specs.Hook{
		"prestart":        &hooks.Prestart, //nolint:staticcheck // Deprecated, and what most hook files name.
		"createRuntime":   &hooks.CreateRuntime,
		"createContainer": &hooks.CreateContainer,
		"startContainer":  &hooks.StartContainer,
		"poststart":       &hooks.Poststart,
		"poststop":        &hooks.Poststop,
	}[name]
}

// match looks at every condition, so that a malformed one is found whatever the container.
func (c conditions) match(spec *specs.Spec) (bool, error) {
	var (
		m       matcher
		results []bool
	)
	if c.Always != nil {
		results = append(results, *c.Always)
	}
	if c.HasBindMounts != nil {
		results = append(results, *c.HasBindMounts && slices.ContainsFunc(spec.Mounts, isBind))
	}
	for key, value := range c.Annotations {
		results = append(results, m.annotation(key, value, spec.Annotations))
	}
	if len(c.Commands) > 0 {
		results = append(results, m.command(c.Commands, spec.Process.Args))
	}
	switch {
	case m.err != nil:
		return false, fmt.Errorf("when: %w", m.err)
	case len(results) == 0:
		return false, errors.New("when has no condition")
	}
	return !slices.Contains(results, false), nil
}

// matcher keeps the error of the first malformed pattern, which matches nothing.
type matcher struct{ err error }

func (m *matcher) compile(pattern string) func(string) bool {
	expression, err := regexp.Compile(pattern)
	if err != nil {
		m.err = cmp.Or(m.err, err)
		return func(string) bool { return false }
	}
	return expression.MatchString
}

func (m *matcher) annotation(keyPattern, valuePattern string, annotations map[string]string) bool {
	keyMatches, valueMatches := m.compile(keyPattern), m.compile(valuePattern)
	for key, value := range annotations {
		if keyMatches(key) && valueMatches(value) {
			return true
		}
	}
	return false
}

func (m *matcher) command(patterns, args []string) (found bool) {
	for _, pattern := range patterns {
		if matches := m.compile(pattern); len(args) > 0 && matches(args[0]) {
			found = true
		}
	}
	return found
}

func isBind(m specs.Mount) bool {
	return m.Type == "bind" || slices.Contains(m.Options, "bind") || slices.Contains(m.Options, "rbind")
}
