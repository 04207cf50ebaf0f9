package bundle

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/atomicfile"
	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/textfile"
)

const maxDocumentSize = 16 << 20

// object is a JSON object whose values stay as they were written, known to this release or not.
type object map[string]json.RawMessage

func (o object) has(key string) bool { return o[key] != nil && string(o[key]) != "null" }

// section returns the object at key, which is empty if there is none.
func (o object) section(key string) object {
	var inner object
	if json.Unmarshal(o[key], &inner) != nil || inner == nil {
		return object{}
	}
	return inner
}

// setSection stores inner at key, unless it is empty and o has nothing there.
func (o object) setSection(key string, inner object) {
	if len(inner) > 0 || o.has(key) {
		o[key] = encode(inner)
	}
}

// encode is for this package's own types, which JSON can always hold.
func encode[T any](value T) json.RawMessage {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false) // people read these files, and scripts in them have < and &
	encoder.SetIndent("", "  ")
	_ = encoder.Encode(value)
	return text.Bytes()
}

// recode copies a value into another type through its JSON.
func recode[To, From any](value From) (converted To, err error) {
	err = json.Unmarshal(encode(value), &converted)
	return converted, err
}

// document is a JSON file of a bundle.
type document struct {
	object
	path string
	text []byte
}

// checkRegular refuses the FIFO or device that a pulled bundle could hold in a document's place.
func checkRegular(path string) error {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return errkind.Invalid.Errorf("%s is not a regular file", path)
	}
	return nil
}

func readDocument(path string) (*document, error) {
	if err := checkRegular(path); err != nil {
		return nil, err
	}
	text, err := textfile.Read(path, maxDocumentSize)
	if err != nil {
		return nil, err
	}
	d := &document{path: path, text: tidy(text)}
	if err := decode(d, &d.object); err != nil {
		return nil, err
	}
	if d.object == nil {
		return nil, errkind.Invalid.Errorf("%s holds no JSON object", path)
	}
	return d, nil
}

func decode[T any](d *document, into *T) error { return textfile.DecodeJSON(d.path, d.text, into) }

// decodePart is for UnmarshalJSON methods. An offset in the part would name a wrong line of the file.
func decodePart[T any](text []byte, into *T) error {
	err := json.Unmarshal(text, into)
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		wrong.Offset = 0
	}
	return err
}

// write replaces the file at path. It gets the owner and mode of the config.json beside it, since
// what it holds has come from there, and may be secret.
func (o object) write(path string) error {
	like := unix.Stat_t{Mode: 0o644, Uid: uint32(os.Geteuid()), Gid: uint32(os.Getegid())}
	_ = unix.Stat(filepath.Join(filepath.Dir(path), ConfigFile), &like) // a new bundle has none yet
	mode := os.FileMode(like.Mode).Perm()
	err := atomicfile.WriteSync(path, encode(o), mode)
	if err == nil && os.Geteuid() == 0 {
		err = os.Lchown(path, int(like.Uid), int(like.Gid))
	}
	if err != nil {
		return fmt.Errorf("write %s: %w", path, err)
	}
	return nil
}

// WriteSpec makes spec the config.json in dir.
func WriteSpec(dir string, spec *specs.Spec) error {
	config, err := recode[object](spec)
	if err != nil {
		return err
	}
	return config.write(filepath.Join(dir, ConfigFile))
}
