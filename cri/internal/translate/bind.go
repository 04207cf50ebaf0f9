package translate

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
	"github.com/opencontainers/runtime-spec/specs-go"
	"github.com/opencontainers/selinux/go-selinux/label"
	"golang.org/x/sys/unix"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/idmap"
	"github.com/cri-oci/cri-oci/internal/problems"
)

// restrictions are the mount options that a request may add. None of them grants anything.
var restrictions = []string{"noexec", "nodev", "nosuid", "nosymfollow", "noatime", "nodiratime"}

// addBindMount adds a volume on the host. The executor follows symbolic links in its source.
func (c *container) addBindMount(request *runtimeapi.Mount, destination string) error {
	mount := specs.Mount{
		Destination: destination, Type: "bind", Source: request.GetHostPath(),
		UIDMappings: idMappings(request.GetUidMappings()), GIDMappings: idMappings(request.GetGidMappings()),
	}
	var invalid problems.List
	idmap.Validate(&invalid, "uidMappings", mount.UIDMappings)
	idmap.Validate(&invalid, "gidMappings", mount.GIDMappings)
	switch {
	case !filepath.IsAbs(mount.Source):
		return errkind.Invalid.Errorf("source %q is not an absolute path", mount.Source)
	case request.GetImageSubPath() != "":
		return errkind.Invalid.Errorf("image_sub_path needs an image")
	case (mount.UIDMappings == nil) != (mount.GIDMappings == nil):
		return errkind.Invalid.Errorf("uidMappings and gidMappings only go together")
	case len(invalid) > 0:
		return invalid
	}
	var err error
	if mount.Options, err = c.bindOptions(request); err != nil {
		return err
	}
	c.binds, c.reported = append(c.binds, mount), append(c.reported, request)
	return nil
}

func (c *container) bindOptions(request *runtimeapi.Mount) ([]string, error) {
	existing, err := c.findSource(request.GetHostPath())
	if err != nil {
		return nil, err
	}
	propagation, err := c.propagation(existing, request.GetPropagation())
	if err != nil {
		return nil, err
	}
	access := "rw"
	if request.GetRecursiveReadOnly() {
		access = "rro"
	} else if request.GetReadonly() {
		access = "ro"
	}
	options := []string{"rbind", propagation, access}
	if len(request.GetUidMappings()) > 0 {
		options = append(options, "idmap")
	}
	for _, option := range request.GetMountOptions() {
		if !slices.Contains(restrictions, option) {
			return nil, errkind.Invalid.Errorf("mount option %q is none of %s", option, strings.Join(restrictions, ", "))
		}
	}
	return append(options, request.GetMountOptions()...), nil
}

// findSource returns source if it exists. If it is to be made, it returns the folder above that does.
func (c *container) findSource(source string) (string, error) {
	switch _, err := os.Stat(source); {
	case err == nil:
		return source, nil
	case !errors.Is(err, fs.ErrNotExist):
		return "", errkind.Invalid.Errorf("source %s: %w", source, errors.Unwrap(err))
	case c.settings.CreateHostPaths:
		return c.findSource(filepath.Dir(source))
	default:
		return "", errkind.NotFound.Errorf("source %s does not exist", source)
	}
}

// propagation returns the mount option for a mode, and lets the root propagate as far. The kernel
// would accept the option on a private source too, and then propagate nothing.
func (c *container) propagation(source string, mode runtimeapi.MountPropagation) (string, error) {
	if mode == runtimeapi.MountPropagation_PROPAGATION_PRIVATE {
		return "rprivate", nil
	}
	holder, err := mountOf(source)
	if err != nil {
		return "", err
	}
	shared, root := strings.Contains(holder.Optional, "shared:"), &c.spec.Linux.RootfsPropagation
	switch {
	case mode == runtimeapi.MountPropagation_PROPAGATION_BIDIRECTIONAL && shared:
		*root = "rshared"
		return "rshared", nil
	case mode == runtimeapi.MountPropagation_PROPAGATION_HOST_TO_CONTAINER && (shared || strings.Contains(holder.Optional, "master:")):
		if *root != "rshared" {
			*root = "rslave"
		}
		return "rslave", nil
	}
	return "", errkind.Conflict.Errorf("source %s is on %s, which is not a shared mount, so nothing would propagate", source, holder.Mountpoint)
}

// mountOf returns the mount that holds path.
func mountOf(path string) (*mountinfo.Info, error) {
	var stat unix.Statx_t
	if err := unix.Statx(unix.AT_FDCWD, path, 0, unix.STATX_MNT_ID, &stat); err != nil {
		return nil, &fs.PathError{Op: "stat", Path: path, Err: err}
	}
	found, err := mountinfo.GetMounts(func(mount *mountinfo.Info) (skip, stop bool) {
		same := uint64(mount.ID) == stat.Mnt_id
		return !same, same
	})
	if err != nil {
		return nil, fmt.Errorf("read the mount table: %w", err)
	}
	if len(found) == 0 {
		return nil, errkind.Conflict.Errorf("source %s is on no mount of this node", path)
	}
	return found[0], nil
}

// prepareSources makes and relabels the volumes on the host.
func (c *container) prepareSources() error {
	for _, request := range c.request.GetMounts() {
		if request.GetHostPath() == "" {
			continue
		}
		if err := c.prepareSource(request.GetHostPath(), request.GetSelinuxRelabel()); err != nil {
			return fmt.Errorf("mount %s: %w", request.GetContainerPath(), err)
		}
	}
	return nil
}

func (c *container) prepareSource(source string, relabel bool) error {
	if c.settings.CreateHostPaths {
		if _, err := os.Stat(source); errors.Is(err, fs.ErrNotExist) {
			if err := os.MkdirAll(source, 0o755); err != nil {
				return err
			}
		}
	}
	if !relabel || c.spec.Linux.MountLabel == "" {
		return nil
	}
	source, err := filepath.EvalSymlinks(source)
	if err != nil {
		return err
	}
	// A file system without labels, such as NFS, has one label for all, which is the operator's.
	if err := label.Relabel(source, c.spec.Linux.MountLabel, false); err != nil && !errors.Is(err, unix.ENOTSUP) {
		return fmt.Errorf("relabel %s: %w", source, err)
	}
	return nil
}
