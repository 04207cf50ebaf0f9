//go:build tools

// Package critools pins what critest needs. It is a test binary, which a tool
// directive cannot name.
package critools

import (
	_ "sigs.k8s.io/cri-tools/pkg/benchmark"
	_ "sigs.k8s.io/cri-tools/pkg/validate"
)
