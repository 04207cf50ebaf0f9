// Package server is the keeper's process.
package server

import (
	"errors"

	"github.com/cri-oci/cri-oci/sandbox/internal/keeper/internal/wire"
)

// Run is declared ahead of its implementation.
func Run(wire.Dir) error { return errors.ErrUnsupported }

// Environment is the keeper's whole environment.
func Environment() []string { return []string{} }
