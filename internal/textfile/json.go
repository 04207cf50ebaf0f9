package textfile

import (
	"bytes"
	"encoding/json"
	"errors"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// DecodeJSON is [json.Unmarshal], with errors that give the file's name, the line and the field.
func DecodeJSON[T any](name string, text []byte, into *T) error {
	err := json.Unmarshal(text, into)
	line := func(offset int64) int { return 1 + bytes.Count(text[:min(int(offset), len(text))], []byte("\n")) }
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		return errkind.Invalid.Errorf("%s, line %d: %w", name, line(syntax.Offset), err)
	}
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return errkind.Invalid.Errorf("%s, line %d: %s: %s is not a valid %s", name, line(wrong.Offset), wrong.Field, wrong.Value, wrong.Type)
	}
	if err != nil {
		return errkind.Invalid.Errorf("%s: %w", name, err)
	}
	return nil
}
