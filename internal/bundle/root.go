package bundle

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/inroot"
	"github.com/cri-oci/cri-oci/internal/problems"
	"github.com/cri-oci/cri-oci/oci"
)

func (b *Bundle) openRoot() (*os.File, error) {
	root, err := os.OpenFile(b.RootPath(), unix.O_PATH|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil, errkind.Invalid.Errorf("root.path: %w", err)
	}
	return root, nil
}

// inRoot reports whether a path lies in the root file system itself, and not in one of the mounts.
func inRoot(name string, mounts []specs.Mount) bool {
	return !slices.ContainsFunc(mounts, func(m specs.Mount) bool {
		return strings.HasPrefix(path.Join("/", name)+"/", strings.TrimSuffix(path.Join("/", m.Destination), "/")+"/")
	})
}

// MakeMountPoints creates what the executor would create in the root file system at each run,
// so that running the bundle does not change its digest.
func (b *Bundle) MakeMountPoints() error {
	root, err := b.openRoot()
	if err != nil {
		return err
	}
	defer root.Close()
	create := func(name string, mode fs.FileMode) error {
		file, err := inroot.Make(root, name, mode)
		if err != nil {
			return err
		}
		return file.Close()
	}
	for i, m := range b.Spec.Mounts {
		mode := fs.ModeDir | 0o755
		if info, err := os.Stat(b.hostPath(m.Source)); err == nil && isBind(m) && !info.IsDir() {
			mode = 0o644
		}
		if inRoot(m.Destination, b.Spec.Mounts[:i]) {
			if err := create(m.Destination, mode); err != nil {
				return fmt.Errorf("mount point: %w", err)
			}
		}
	}
	if p := b.Spec.Process; p != nil && inRoot(p.Cwd, b.Spec.Mounts) {
		return create(p.Cwd, fs.ModeDir|0o755)
	}
	return nil
}

func isBind(m specs.Mount) bool {
	return m.Type == "bind" || slices.Contains(m.Options, "bind") || slices.Contains(m.Options, "rbind")
}

// Validate lists every problem of the bundle in dir that can be seen without running it.
func Validate(dir string) problems.List {
	b, err := Load(dir, "")
	if err == nil {
		err = problems.Of(oci.Validate(b.Spec), b.Draft.Validate(), b.checkFiles())
	}
	l, _ := errors.AsType[problems.List](problems.Of(err))
	return l
}

func (b *Bundle) checkFiles() error {
	if b.RootPath() == "" {
		return nil // a problem of the spec
	}
	root, err := b.openRoot()
	if err != nil {
		return err
	}
	defer root.Close()
	var l problems.List
	for i, m := range b.Spec.Mounts {
		if _, err := os.Stat(b.hostPath(m.Source)); err != nil && isBind(m) {
			l.Add(problems.Index("mounts", i)+".source", "%v", err)
		}
		if b.Draft.FixedMountPoints && inRoot(m.Destination, b.Spec.Mounts[:i]) {
			point, err := inroot.Open(root, m.Destination)
			if err != nil {
				l.Add(problems.Index("mounts", i), "the root file system has no mount point %s", m.Destination)
			}
			_ = point.Close() // it may be nil
		}
	}
	return l.Err()
}

// Freeze makes the bundle in dir one that running does not change: its root is read-only, and
// has every mount point.
func Freeze(dir string) error {
	b, err := Load(dir, "")
	if err != nil {
		return err
	}
	if err := b.CheckCovered(); err != nil {
		return err
	}
	if inRoot("/dev/null", b.Spec.Mounts) {
		return errkind.Invalid.Errorf("mounts: with none on /dev, each run would create devices in the sealed root")
	}
	if err := b.MakeMountPoints(); err != nil || b.Spec.Root.Readonly {
		return err
	}
	config, err := readDocument(filepath.Join(dir, ConfigFile))
	if err != nil {
		return err
	}
	if b.Format == OCF {
		config.object["readonlyRootfs"] = encode(true)
	} else {
		root := config.section("root")
		root["readonly"] = encode(true)
		config.setSection("root", root)
	}
	return config.write(config.path)
}

// WriteSpec makes spec the config.json in dir.
func WriteSpec(dir string, spec *specs.Spec) error {
	config, err := recode[object](spec)
	if err != nil {
		return err
	}
	return config.write(filepath.Join(dir, ConfigFile))
}

// CheckCovered refuses a bundle whose root or configuration lies outside it. A signature would
// vouch for a link to them, and for nothing behind the link.
func (b *Bundle) CheckCovered() error {
	for _, name := range []string{ConfigFile, b.RootPath()} {
		if _, inside := b.Contains(name); !inside {
			return errkind.Invalid.Errorf("%s is not inside the bundle, so no signature covers it", name)
		}
	}
	return nil
}
