package sandbox

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/mountpoint"
)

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
	destination := path.Join("/", mount.Destination)
	if b.mounted(destination) {
		return errkind.Invalid.Errorf("another mount has that destination")
	}
	img, err := b.images.Resolve(mount.ImageID)
	if err != nil {
		return err
	}
	tree, err := b.images.MountImage(b.container.id, img, mount.SubPath, b.mountOptions)
	if err != nil {
		return err
	}
	defer tree.Close()
	stage := b.newStage()
	if err := mountpoint.Attach(tree, stage); err != nil {
		return err
	}
	b.bind(stage, destination, "ro")
	return nil
}

func (b *containerBuilder) addPodFiles(context.Context) error {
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
