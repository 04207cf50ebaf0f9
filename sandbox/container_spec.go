package sandbox

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	specs "github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// joinPod puts the pod's namespaces, cgroup and files into the spec.
func (b *containerBuilder) joinPod(context.Context) error {
	if !b.pod.Ready {
		return errPodStopped
	}
	if b.spec.Process == nil || b.spec.Linux == nil || b.spec.Root == nil {
		return errkind.Invalid.Errorf("its spec lacks process, root or linux")
	}
	linux := b.spec.Linux
	b.spec.Root.Path = "rootfs"
	linux.CgroupsPath = b.driver.Path(b.pod.CgroupParent, b.container.id)
	linux.UIDMappings, linux.GIDMappings = b.pod.UIDMappings, b.pod.GIDMappings
	linux.Namespaces = append(slices.Clip(linux.Namespaces), specs.LinuxNamespace{Type: specs.MountNamespace})
	for _, namespace := range b.pod.Namespaces {
		if namespace.Type != specs.PIDNamespace {
			linux.Namespaces = append(linux.Namespaces, namespace)
		}
	}
	b.addPodFiles()
	return b.choosePIDNamespace()
}

func (b *containerBuilder) choosePIDNamespace() error {
	namespace := specs.LinuxNamespace{Type: specs.PIDNamespace}
	switch scope := b.config.PID; {
	case b.config.PIDTarget != "":
		target, err := b.findRunning(b.config.PIDTarget)
		if err != nil {
			return fmt.Errorf("join a PID namespace: %w", err)
		}
		if target.pod.id != b.pod.ID {
			return errkind.Invalid.Errorf("container %s, whose PID namespace it is to join, is in another pod", b.config.PIDTarget)
		}
		if namespace.Path, err = b.holdPIDNamespace(target); err != nil {
			return err
		}
	case scope == ScopeNode, scope == ScopePod && b.pod.PID == ScopeNode:
		return nil
	case scope == ScopePod:
		namespace.Path = b.pod.namespacePath(specs.PIDNamespace)
	}
	b.spec.Linux.Namespaces = append(b.spec.Linux.Namespaces, namespace)
	return nil
}

// holdPIDNamespace pins the target's namespace, because its PID may be another process's by the time it is joined.
func (b *containerBuilder) holdPIDNamespace(target *container) (string, error) {
	handle, err := b.handleOf(target)
	if err != nil {
		return "", err
	}
	process, pin := handle.Process(), b.newStage()
	err = pinNamespace(fmt.Sprintf("/proc/%d/ns/pid", process.PID), pin)
	if !process.Alive() {
		return "", errkind.Conflict.Errorf("container %s, whose PID namespace it is to join, has exited", target.view().Name)
	}
	return pin, err
}

// newStage names a mount point in the pod's folder that lasts until the container is created.
func (b *containerBuilder) newStage() string {
	stage := filepath.Join(b.podDir(b.pod.ID), fmt.Sprintf("%s.%d", b.container.id, len(b.staged)))
	b.staged = append(b.staged, stage)
	return stage
}

func (b *containerBuilder) addPodFiles() {
	dir, access := b.podDir(b.pod.ID), "rw"
	if b.spec.Root.Readonly {
		access = "ro"
	}
	for _, file := range podFiles {
		b.bind(filepath.Join(dir, file.name), "/etc/"+file.name, access)
	}
	if b.pod.HostIPC {
		b.bind("/dev/shm", "/dev/shm", "rw")
	} else {
		b.bind(filepath.Join(dir, "shm"), "/dev/shm", "rw")
	}
}

func (b *containerBuilder) mounted(destination string) bool {
	return slices.ContainsFunc(b.spec.Mounts, func(m specs.Mount) bool { return path.Clean(m.Destination) == destination })
}

// bind adds a mount, unless the spec has one there: after those above it, and before those below it.
// It also goes before the binds that are no less deep, since a link may lead them below it, as
// /var/run leads a service account into a volume on /run.
func (b *containerBuilder) bind(source, destination, access string) {
	if b.mounted(destination) {
		return
	}
	at := len(b.spec.Mounts)
	for i, m := range slices.Backward(b.spec.Mounts) {
		other := path.Clean(m.Destination)
		if strings.HasPrefix(destination, other+"/") {
			break
		}
		deep := m.Type == "bind" && strings.Count(other, "/") >= strings.Count(destination, "/")
		if deep && at == i+1 || strings.HasPrefix(other, destination+"/") {
			at = i
		}
	}
	mount := specs.Mount{Destination: destination, Type: "bind", Source: source, Options: []string{"rbind", "rprivate", access}}
	b.spec.Mounts = slices.Insert(b.spec.Mounts, at, mount)
}

func (b *containerBuilder) mountRoot(context.Context) error {
	img, err := b.images.Resolve(b.config.ImageID)
	if err != nil {
		return err
	}
	b.mountOptions.Label = b.spec.Linux.MountLabel
	if pin := b.pod.namespacePath(specs.UserNamespace); pin != "" {
		if b.mountOptions.UserNS, err = os.Open(pin); err != nil {
			return err
		}
	}
	b.root, err = b.images.CreateRoot(b.container.id, img, b.mountOptions)
	return err
}

// ErrImageMount marks the failure of one of a container's ImageMounts.
var ErrImageMount = errors.New("mount an image")

func (b *containerBuilder) mountImages(context.Context) error {
	for _, mount := range b.config.ImageMounts {
		if err := b.mountImage(mount); err != nil {
			return fmt.Errorf("%w on %s: %w", ErrImageMount, mount.Destination, err)
		}
	}
	return nil
}

// mountImage attaches the image in the pod's folder, since a spec names its sources by path.
func (b *containerBuilder) mountImage(mount ImageMount) error {
	img, err := b.images.Resolve(mount.ImageID)
	if err != nil {
		return err
	}
	tree, err := b.images.MountImage(b.container.id, img, mount.SubPath, b.mountOptions)
	if err != nil {
		return err
	}
	defer tree.Close()
	info, err := tree.Stat()
	if err != nil {
		return err
	}
	stage := b.newStage()
	if info.IsDir() {
		err = os.Mkdir(stage, 0o700)
	} else {
		err = os.WriteFile(stage, nil, 0o600)
	}
	if err != nil {
		return err
	}
	if err := unix.MoveMount(int(tree.Fd()), "", unix.AT_FDCWD, stage, unix.MOVE_MOUNT_F_EMPTY_PATH); err != nil {
		return &fs.PathError{Op: "attach at", Path: stage, Err: err}
	}
	b.bind(stage, path.Join("/", mount.Destination), "ro")
	return nil
}

func (b *containerBuilder) makeVolumes(context.Context) error {
	for _, volume := range b.config.Volumes {
		destination := path.Join("/", volume)
		if destination == "/" || b.mounted(destination) {
			continue
		}
		source, err := b.images.CreateVolume(b.container.id, b.root, destination)
		if err != nil {
			return fmt.Errorf("make the image's volume %s: %w", destination, err)
		}
		b.bind(source, destination, "rw")
	}
	return nil
}
