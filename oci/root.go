package oci

import (
	"cmp"
	"fmt"
	"os"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/oci/internal/namespace"
	"github.com/cri-oci/cri-oci/oci/internal/rootfs"
)

// OpenRoot returns a detached mount of the container's root file system alone: without its
// volumes, and with the files that they cover.
func (c *Container) OpenRoot() (*os.File, error) {
	mounts, err := os.Open(namespace.Path(c.record.Process.PID, specs.MountNamespace))
	if err != nil {
		return nil, errNotRunning
	}
	defer mounts.Close()
	if !c.record.Process.Alive() { // and so the ID was still its own
		return nil, errNotRunning
	}
	root, err := rootfs.CloneMount(mounts, cmp.Or(c.record.HostMount.Path, "/"))
	if err != nil {
		return nil, fmt.Errorf("open the root file system: %w", err)
	}
	return root, nil
}
