package bundle

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// hostProcessKeys are the settings of a process that belong to a host. Of the Linux section,
// everything does but portableLinuxKeys.
var (
	hostProcessKeys   = []string{"rlimits", "apparmorProfile", "selinuxLabel", "oomScoreAdj", "scheduler", "ioPriority", "execCPUAffinity"}
	portableLinuxKeys = []string{"personality"}
	// defaultedKeys are those that a split bundle gets from the standard environment if the host
	// is silent. Splitting writes an empty list for them, and joining takes it out.
	defaultedKeys = []string{"namespaces", "maskedPaths", "readonlyPaths"}
)

// SplitFiles moves what is the host's from the config.json in dir to a new runtime.json.
// It creates the mount points that the root file system lacks, which a split bundle must have.
func SplitFiles(dir string) error {
	b, err := ReadConfig(dir)
	if err != nil {
		return err
	}
	switch _, err := os.Lstat(filepath.Join(dir, RuntimeFile)); {
	case b.Format != Current:
		return errkind.Conflict.Errorf("the bundle is in the %s format, and only the current one can be split", b.Format)
	case IsPulled(dir):
		return errkind.Conflict.Errorf("the bundle was pulled, and splitting would turn a stranger's settings into this host's")
	case !errors.Is(err, fs.ErrNotExist):
		return errkind.Exists.Errorf("the bundle has a %s already", RuntimeFile)
	case b.Spec.Version == "":
		return errkind.Invalid.Errorf("ociVersion: is missing")
	}
	file, err := readDocument(filepath.Join(dir, ConfigFile))
	if err != nil {
		return err
	}
	host, err := b.takeHostPart(file.object)
	if err == nil {
		err = b.MakeMountPoints()
	}
	if err == nil {
		err = host.write(filepath.Join(dir, RuntimeFile))
	}
	if err != nil {
		return err
	}
	if err := file.write(file.path); err != nil {
		return errors.Join(err, os.Remove(filepath.Join(dir, RuntimeFile)))
	}
	return nil
}

// takeHostPart works on the JSON itself, so that properties unknown to this release survive.
func (b *Bundle) takeHostPart(config object) (host object, err error) {
	host = object{}
	move := func(from, to object, belongs func(key string) bool) {
		for key, value := range from {
			if belongs(key) {
				to[key] = value
				delete(from, key)
			}
		}
	}
	move(config, host, func(key string) bool { return key == "hooks" })

	process, hostProcess := config.section("process"), object{}
	move(process, hostProcess, func(key string) bool {
		return slices.Contains(hostProcessKeys, key) || key == "capabilities" && !b.judge("process.capabilities")
	})
	config.setSection("process", process)
	host.setSection("process", hostProcess)

	linux, hostLinux := config.section("linux"), object{}
	for _, key := range defaultedKeys {
		hostLinux[key] = json.RawMessage("[]")
	}
	move(linux, hostLinux, func(key string) bool { return !slices.Contains(portableLinuxKeys, key) })
	config.setSection("linux", linux)
	host.setSection("linux", hostLinux)

	config["version"], config["platform"] = config["ociVersion"], encode(platform{"linux", runtime.GOARCH})
	delete(config, "ociVersion")
	if !config.has("mounts") {
		return host, nil
	}
	var mounts []object
	if err := json.Unmarshal(config["mounts"], &mounts); err != nil {
		return nil, err
	}
	points := b.namePoints()
	if len(mounts) != len(points) || slices.ContainsFunc(mounts, func(m object) bool { return m == nil }) {
		return nil, errkind.Invalid.Errorf("mounts: is not one list of objects")
	}
	for i, m := range mounts {
		delete(m, "destination")
		m["name"] = encode(points[i].Name)
	}
	config["mounts"], host["mounts"] = encode(points), encode(mounts)
	return host, nil
}

// namePoints names each mount after its destination: /dev/pts is "dev-pts".
func (b *Bundle) namePoints() []mountPoint {
	points, taken := make([]mountPoint, len(b.Spec.Mounts)), map[string]bool{}
	for i, m := range b.Spec.Mounts {
		base := cmp.Or(strings.ReplaceAll(strings.Trim(m.Destination, "/"), "/", "-"), "root")
		name := base
		for n := 2; taken[name]; n++ {
			name = fmt.Sprint(base, "-", n)
		}
		points[i], taken[name] = mountPoint{name, m.Destination}, true
	}
	return points
}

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
