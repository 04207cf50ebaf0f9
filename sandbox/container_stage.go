package sandbox

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/cri-oci/cri-oci/internal/mountpoint"
)

// A stage is a mount point in the pod's folder for what a spec must name by path: an image that
// is mounted as a volume, or another container's PID namespace. It is needed only until the
// container's process exists, and is gone before the container is recorded.

func (b *containerBuilder) newStage() string {
	stage := filepath.Join(b.podDir(b.pod.ID), fmt.Sprintf("%s.%d", b.container.id, len(b.staged)))
	b.staged = append(b.staged, stage)
	return stage
}

func (b *containerBuilder) removeStages() {
	for _, stage := range b.staged {
		if err := mountpoint.Remove(stage); err != nil {
			warn(err) // It goes with the pod's folder.
		}
	}
	b.staged = nil
}

// sweepStages removes those that a killed daemon left of a container, whose pod is not known.
func (n *Node) sweepStages(containerID string) error {
	pods := n.podDir("")
	stages, err := fs.Glob(os.DirFS(pods), "*/"+containerID+".*")
	for _, stage := range stages {
		err = errors.Join(err, mountpoint.Remove(filepath.Join(pods, stage)))
	}
	return err
}
