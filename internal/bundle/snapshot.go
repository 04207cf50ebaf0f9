package bundle

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/inroot"
	"github.com/cri-oci/cri-oci/internal/treecopy"
	"github.com/cri-oci/cri-oci/oci"
)

// Snapshot writes a bundle of the container's files and configuration to the new folder dir.
// The container is paused while its files are read. Volumes are not copied, and stay mounts.
// If the container is a pod's, podState is the folder whose files go away with the pod.
func Snapshot(ctx context.Context, c *oci.Container, dir, podState string) error {
	original, err := c.Spec()
	if err != nil {
		return err
	}
	spec, err := recode[*specs.Spec](original)
	if err != nil {
		return err
	}
	state, err := c.State()
	if err != nil {
		return err
	}
	if lost := (&Bundle{Bundle: &oci.Bundle{Draft: c.Draft()}}).Unconverted(); lost != "" {
		return errkind.Unsupported.Errorf("a snapshot would lose %s, which the current format cannot say", lost)
	}
	return Create(dir, func(staged string) error {
		b := &Bundle{Bundle: &oci.Bundle{Dir: staged, Spec: spec}}
		spec.Root.Path = "rootfs"
		delete(spec.Annotations, profileAnnotation) // the spec has its effects
		if err := whilePaused(ctx, c, func() error { return copyRoot(ctx, c, b.RootPath()) }); err != nil {
			return err
		}
		for i, m := range spec.Mounts {
			if isBind(m) && !filepath.IsAbs(m.Source) {
				spec.Mounts[i].Source = filepath.Join(state.Bundle, m.Source)
			}
		}
		if spec.Linux != nil {
			spec.Linux.CgroupsPath = "" // it is the running container's
		}
		if podState != "" {
			if err := b.leavePod(podState); err != nil {
				return err
			}
		}
		return WriteSpec(staged, spec)
	})
}

func copyRoot(ctx context.Context, c *oci.Container, to string) error {
	root, err := c.OpenRoot()
	if err != nil {
		return err
	}
	defer root.Close()
	if err := os.Mkdir(to, 0o700); err != nil {
		return err
	}
	return treecopy.Copy(ctx, to, root, nil)
}

// leavePod makes the bundle stand alone: it gets namespaces and shared memory of its own,
// and the files that the pod gave it become part of its root.
func (b *Bundle) leavePod(podState string) error {
	for i := range b.Spec.Linux.Namespaces {
		b.Spec.Linux.Namespaces[i].Path = ""
	}
	standard := oci.DefaultSpec().Mounts
	var kept []specs.Mount
	for _, m := range b.Spec.Mounts {
		switch info, err := os.Stat(m.Source); {
		case !isBind(m) || !strings.HasPrefix(m.Source, podState+"/"):
			kept = append(kept, m)
		case err == nil && info.Mode().IsRegular():
			if err := b.absorb(m); err != nil {
				return err
			}
		case indexAt(standard, m.Destination) >= 0:
			kept = append(kept, standard[indexAt(standard, m.Destination)])
		default:
			kept = append(kept, m)
		}
	}
	b.Spec.Mounts = kept
	return nil
}

// absorb writes the file that m mounts into the root file system.
func (b *Bundle) absorb(m specs.Mount) error {
	content, err := os.ReadFile(m.Source)
	if err != nil {
		return err
	}
	root, err := b.openRoot()
	if err != nil {
		return err
	}
	defer root.Close()
	target, err := inroot.Make(root, m.Destination, 0o644)
	if err != nil {
		return err
	}
	defer target.Close()
	// The container may have put a device of the host's there, under the mount.
	if info, err := target.Stat(); err != nil || !info.Mode().IsRegular() {
		return errkind.Invalid.Errorf("the container's %s is not a regular file", m.Destination)
	}
	file, err := inroot.Reopen(target, unix.O_WRONLY|unix.O_TRUNC)
	if err != nil {
		return err
	}
	_, err = file.Write(content)
	return errors.Join(err, file.Close())
}
