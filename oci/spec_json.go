package oci

import (
	"encoding/json"
	"errors"
	"io/fs"
	"unicode/utf8"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/textfile"
)

// linuxSpec hides the sections of other platforms from package json, which studies every type that
// a value could hold before it reads a byte. They are a third of that work, in every command.
type linuxSpec struct {
	*specs.Spec
	Solaris *struct{} `json:"solaris,omitempty"`
	Windows *struct{} `json:"windows,omitempty"`
	VM      *struct{} `json:"vm,omitempty"`
	ZOS     *struct{} `json:"zos,omitempty"`
	FreeBSD *struct{} `json:"freebsd,omitempty"`
}

func readSpec(path string, limit int64) (*specs.Spec, error) {
	text, err := textfile.Read(path, limit)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, errkind.NotFound.Errorf("%s does not exist", path)
	}
	if err != nil {
		return nil, err
	}
	linux := linuxSpec{Spec: new(specs.Spec)}
	if utf8.Valid(text) && json.Unmarshal(text, &linux) == nil && linux == (linuxSpec{Spec: linux.Spec}) {
		return linux.Spec, nil
	}
	spec := new(specs.Spec)
	return spec, textfile.DecodeJSON(path, text, spec)
}

func encodeSpec(spec *specs.Spec) ([]byte, error) {
	if spec != nil && spec.Solaris == nil && spec.Windows == nil && spec.VM == nil && spec.ZOS == nil && spec.FreeBSD == nil {
		return json.Marshal(linuxSpec{Spec: spec})
	}
	return json.Marshal(spec)
}
