package bundle

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"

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
	for _, key := range []string{"version", "platform", "profile"} {
		if file.has(key) {
			return errkind.Conflict.Errorf("%s: a current bundle ignores this property and a split one does not; remove it first", key)
		}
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
		return slices.Contains(hostProcessKeys, key) || key == "capabilities" && !b.isHarmless("process.capabilities")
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
	return host, b.takeMounts(config, host)
}

// takeMounts leaves a named point in config for each mount that it moves to host.
func (b *Bundle) takeMounts(config, host object) error {
	if !config.has("mounts") {
		host["mounts"] = json.RawMessage("[]") // or it would get the standard ones
		return nil
	}
	var mounts []object
	if err := json.Unmarshal(config["mounts"], &mounts); err != nil {
		return err
	}
	points := b.namePoints()
	if len(mounts) != len(points) || slices.ContainsFunc(mounts, func(m object) bool { return m == nil }) {
		return errkind.Invalid.Errorf("mounts: is not one list of objects")
	}
	for i, m := range mounts {
		delete(m, "destination")
		m["name"] = encode(points[i].Name)
	}
	config["mounts"], host["mounts"] = encode(points), encode(mounts)
	return nil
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
