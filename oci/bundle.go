package oci

import (
	"fmt"
	"path/filepath"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/atomicfile"
)

const (
	configFile    = "config.json"
	maxConfigSize = 16 << 20
)

// Bundle is a folder and its configuration. The executor never changes Spec.
type Bundle struct {
	Dir   string
	Spec  *specs.Spec
	Draft Draft

	saved []byte
}

// LoadBundle reads dir/config.json.
func LoadBundle(dir string) (*Bundle, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	spec, err := readSpec(filepath.Join(dir, configFile), maxConfigSize)
	if err != nil {
		return nil, err
	}
	return &Bundle{Dir: dir, Spec: spec}, nil
}

// Save writes Spec to Dir/config.json. Spec must not change afterwards: Create reuses the encoding.
func (b *Bundle) Save() (err error) {
	b.saved = nil
	if b.saved, err = b.encode(); err != nil {
		return err
	}
	return atomicfile.Write(filepath.Join(b.Dir, configFile), b.saved, 0o600)
}

func (b *Bundle) encode() ([]byte, error) {
	if b.saved != nil {
		return b.saved, nil
	}
	encoded, err := encodeSpec(b.Spec)
	if err != nil {
		return nil, fmt.Errorf("encode %s: %w", configFile, err)
	}
	return encoded, nil
}
