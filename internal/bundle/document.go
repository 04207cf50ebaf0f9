package bundle

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"strconv"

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

// write replaces the file at path, and keeps its mode.
func (o object) write(path string) error {
	mode := os.FileMode(0o644)
	if info, err := os.Stat(path); err == nil {
		mode = info.Mode()
	}
	if err := atomicfile.WriteSync(path, encode(o), mode); err != nil {
		return fmt.Errorf("write %s: %w", path, err)
	}
	return nil
}

// tidy turns two habits of the drafts' examples into JSON: a comma before a closing bracket,
// and octal numbers such as 0666. Valid JSON passes unchanged, and every line keeps its number.
func tidy(text []byte) []byte {
	tidied := make([]byte, 0, len(text))
	for i := 0; i < len(text); {
		token := text[i : i+tokenLength(text[i:])]
		i += len(token)
		if token[0] == ',' {
			if rest := bytes.TrimLeft(text[i:], " \t\r\n"); len(rest) > 0 && (rest[0] == '}' || rest[0] == ']') {
				continue
			}
		}
		if token[0] == '0' {
			if number, err := strconv.ParseUint(string(token), 8, 32); err == nil {
				token = strconv.AppendUint(nil, number, 10)
			}
		}
		tidied = append(tidied, token...)
	}
	return tidied
}

// tokenLength returns the length of the string or number that text begins with, or else 1.
func tokenLength(text []byte) int {
	if text[0] != '"' {
		return max(1, len(text)-len(bytes.TrimLeft(text, "0123456789+-.eE")))
	}
	for n := 1; n < len(text); n++ {
		switch text[n] {
		case '\\':
			n++
		case '"':
			return n + 1
		}
	}
	return len(text)
}
