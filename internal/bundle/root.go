package bundle

import (
	"fmt"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/inroot"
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
