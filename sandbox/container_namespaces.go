package sandbox

import (
	"context"
	"fmt"
	"slices"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/mountpoint"
)

// joinPod puts the pod's namespaces and cgroup into the spec.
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
	err = mountpoint.Pin(fmt.Sprintf("/proc/%d/ns/pid", process.PID), pin)
	if !process.Alive() {
		return "", errkind.Conflict.Errorf("container %s, whose PID namespace it is to join, has exited", target.view().Name)
	}
	return pin, err
}
