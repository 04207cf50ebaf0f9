package bundle

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// JoinFiles makes the bundle in dir one of the current format, with no runtime.json.
// What [SplitFiles] took apart comes together as it was.
func JoinFiles(dir string) error {
	b, err := Load(dir, "")
	if err != nil {
		return err
	}
	host, err := readDocument(filepath.Join(dir, RuntimeFile))
	switch {
	case errors.Is(err, fs.ErrNotExist) && b.Format == Current:
		return errkind.Conflict.Errorf("the bundle is in the current format, and has no %s", RuntimeFile)
	case err != nil && !errors.Is(err, fs.ErrNotExist):
		return err
	case b.Unconverted() != "":
		return errkind.Unsupported.Errorf("joining would lose %s, which the current format cannot say", b.Unconverted())
	}
	joined, err := recode[object](b.Spec)
	if err != nil {
		return err
	}
	config, err := readDocument(filepath.Join(dir, ConfigFile))
	if err != nil {
		return err
	}
	// Joining the JSON itself keeps unknown properties. It serves if it means the same, which it
	// does not after a profile, a default or the draft's spelling has had its say.
	if host != nil {
		if whole := joinObjects(config.object, host.object); means(whole, joined) {
			joined = whole
		}
	}
	if err := joined.write(config.path); err != nil {
		return err
	}
	// The configuration has passed as a stranger's, and is now this host's own.
	return errors.Join(os.RemoveAll(filepath.Join(dir, RuntimeFile)), os.RemoveAll(filepath.Join(dir, OriginFile)))
}

func means(written, wanted object) bool {
	spec, err := recode[specs.Spec](written)
	if err != nil {
		return false
	}
	spec.Linux = cmp.Or(spec.Linux, new(specs.Linux)) // as loading does
	known, _ := recode[object](spec)
	return bytes.Equal(encode(known), encode(wanted))
}

func joinObjects(config, host object) object {
	for _, name := range hostSections {
		section := config.section(name)
		maps.Copy(section, host.section(name))
		maps.DeleteFunc(section, func(key string, value json.RawMessage) bool {
			return slices.Contains(defaultedKeys, key) && string(value) == "[]"
		})
		config.setSection(name, section)
	}
	var points []mountPoint
	var mounts []object
	if json.Unmarshal(config["mounts"], &points) == nil && json.Unmarshal(host["mounts"], &mounts) == nil && len(points) == len(mounts) {
		for i, m := range mounts {
			if m != nil {
				delete(m, "name")
				m["destination"] = encode(points[i].Path)
			}
		}
		config["mounts"] = encode(mounts)
	}
	if config.has("version") {
		config["ociVersion"] = config["version"]
		delete(config, "version")
		delete(config, "platform")
	}
	return config
}

// Unconverted names what the bundle does that its spec alone does not, or is empty.
func (b *Bundle) Unconverted() string {
	var parts []string
	if len(b.Draft.Processes) > 0 {
		parts = append(parts, "the processes after the first")
	}
	if len(b.Draft.PreCreate)+len(b.Draft.InsidePoststart) > 0 {
		parts = append(parts, "the pre-create and inside-post-start handlers")
	}
	return strings.Join(parts, " and ")
}
