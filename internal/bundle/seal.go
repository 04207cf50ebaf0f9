package bundle

import (
	"path/filepath"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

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
