package translate

import (
	"cmp"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

const cgroupRoot = "/sys/fs/cgroup"

// defaultMounts lacks /dev/shm, which is the pod's.
func defaultMounts() []specs.Mount {
	return []specs.Mount{
		{Destination: "/proc", Type: "proc", Source: "proc", Options: []string{"nosuid", "noexec", "nodev"}},
		{Destination: "/dev", Type: "tmpfs", Source: "tmpfs", Options: []string{"nosuid", "strictatime", "mode=755", "size=65536k"}},
		{Destination: "/dev/pts", Type: "devpts", Source: "devpts", Options: []string{"nosuid", "noexec", "newinstance", "ptmxmode=0666", "mode=0620", "gid=5"}},
		{Destination: "/dev/mqueue", Type: "mqueue", Source: "mqueue", Options: []string{"nosuid", "noexec", "nodev"}},
		{Destination: "/sys", Type: "sysfs", Source: "sysfs", Options: []string{"nosuid", "noexec", "nodev", "ro"}},
	}
}

func (c *container) setMasks() error {
	linux := c.spec.Linux
	// An empty list means none: that is how a kubelet asks for an unmasked /proc.
	linux.MaskedPaths, linux.ReadonlyPaths = slices.Clone(c.security.GetMaskedPaths()), slices.Clone(c.security.GetReadonlyPaths())
	for _, hidden := range slices.Concat(linux.MaskedPaths, linux.ReadonlyPaths) {
		if !path.IsAbs(hidden) {
			return errkind.Invalid.Errorf("masked or read-only path %q is not absolute", hidden)
		}
	}
	if c.privileged {
		linux.MaskedPaths, linux.ReadonlyPaths = nil, nil
	}
	return nil
}

func (c *container) setMounts() error {
	c.spec.Root.Readonly = c.security.GetReadonlyRootfs()
	for _, request := range c.request.GetMounts() {
		if err := c.addVolume(request); err != nil {
			return fmt.Errorf("mount %s: %w", request.GetContainerPath(), err)
		}
	}
	// A mount would hide those below it that were made before it.
	slices.SortStableFunc(c.binds, func(a, b specs.Mount) int {
		return cmp.Compare(strings.Count(a.Destination, "/"), strings.Count(b.Destination, "/"))
	})
	c.spec.Mounts = append(c.systemMounts(), c.binds...)
	return nil
}

func (c *container) addVolume(request *runtimeapi.Mount) error {
	destination := containerPath(request)
	switch {
	case destination == "/":
		return errkind.Invalid.Errorf("container_path must name something below the root")
	case request.GetRecursiveReadOnly() && !request.GetReadonly():
		return errkind.Invalid.Errorf("recursive_read_only needs readonly")
	case request.GetRecursiveReadOnly() && request.GetPropagation() != runtimeapi.MountPropagation_PROPAGATION_PRIVATE:
		return errkind.Invalid.Errorf("recursive_read_only needs private propagation, or later mounts would arrive writable")
	case request.GetImage().GetImage() != "":
		return c.addImageVolume(request, destination)
	}
	return c.addBindMount(request, destination)
}

// containerPath takes a relative path from the root, as Kubernetes does.
func containerPath(request *runtimeapi.Mount) string {
	return path.Join("/", request.GetContainerPath())
}

// systemMounts returns the default mounts that no volume replaces.
func (c *container) systemMounts() []specs.Mount {
	// A base spec that was printed by another runtime has these two, which would hide the pod's
	// shared memory and the image's /run.
	mounts := slices.DeleteFunc(c.spec.Mounts, func(m specs.Mount) bool {
		return m.Type == "tmpfs" && (m.Destination == "/dev/shm" || m.Destination == "/run") || m.Destination == cgroupRoot
	})
	mounts = append(mounts, specs.Mount{
		Destination: cgroupRoot, Type: "cgroup", Source: "cgroup", Options: []string{"nosuid", "noexec", "nodev", "relatime", "ro"},
	})
	for i := range mounts {
		switch mount := &mounts[i]; {
		case mount.Type == "sysfs" && c.pod.HostNetwork && c.inUserNamespace():
			// Only the owner of a network namespace may mount its sysfs.
			*mount = specs.Mount{Destination: mount.Destination, Type: "bind", Source: "/sys", Options: []string{"rbind", "rro", "nosuid", "noexec", "nodev"}}
		case mount.Type == "sysfs" && c.privileged, mount.Type == "cgroup" && (c.privileged || c.class.WritableCgroups):
			mount.Options = slices.DeleteFunc(mount.Options, func(option string) bool { return option == "ro" })
		}
	}
	for _, request := range c.request.GetMounts() {
		destination := containerPath(request)
		mounts = slices.DeleteFunc(mounts, func(m specs.Mount) bool {
			return m.Destination == destination || destination == "/dev" && strings.HasPrefix(m.Destination, "/dev/")
		})
	}
	return mounts
}
