package main

import (
	"context"
	"encoding/json"
	"os"
	"path/filepath"
	"time"

	"github.com/opencontainers/runtime-spec/specs-go"
	"github.com/spf13/cobra"

	"github.com/cri-oci/cri-oci/oci"
)

func newStateCommand(g *globals) *cobra.Command {
	return &cobra.Command{
		Use:   "state ID",
		Short: "Print the state of a container as JSON",
		Args:  idAnd(0),
		RunE: g.onContainer("inspect", func(_ context.Context, c *oci.Container, _ []string) error {
			state, err := describe(c)
			if err != nil {
				return err
			}
			return printIndented(state)
		}),
	}
}

// containerState is the state of runtime-spec with runc's additions.
type containerState struct {
	Version     string               `json:"ociVersion"`
	ID          string               `json:"id"`
	PID         int                  `json:"pid"`
	Status      specs.ContainerState `json:"status"`
	Bundle      string               `json:"bundle"`
	Rootfs      string               `json:"rootfs"`
	Created     time.Time            `json:"created"`
	Annotations map[string]string    `json:"annotations,omitempty"`
	Owner       string               `json:"owner"`
}

func describe(c *oci.Container) (containerState, error) {
	s, err := c.State()
	if err != nil {
		return containerState{}, err
	}
	state := containerState{
		Version: s.Version, ID: s.ID, PID: s.Pid, Status: s.Status, Bundle: s.Bundle,
		Created: c.Created().UTC(), Annotations: s.Annotations, Owner: "root",
	}
	// A container whose creation was cut short may have no configuration yet.
	if spec, err := c.Spec(); err == nil && spec.Root != nil {
		if state.Rootfs = spec.Root.Path; !filepath.IsAbs(state.Rootfs) {
			state.Rootfs = filepath.Join(s.Bundle, state.Rootfs)
		}
	}
	return state, nil
}

func printIndented(value any) error {
	encoder := json.NewEncoder(os.Stdout)
	encoder.SetIndent("", "  ")
	return encoder.Encode(value)
}
