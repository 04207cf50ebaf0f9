package textfile

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"unicode/utf8"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// DecodeJSON is [json.Unmarshal], with errors that give the file's name, the line and the field.
// An UnmarshalJSON method cannot know its line, and says so by an error whose Offset is 0.
func DecodeJSON[T any](name string, text []byte, into *T) error {
	line := func(offset int64) int { return 1 + bytes.Count(text[:min(int(offset), len(text))], []byte("\n")) }
	// The decoder would put U+FFFD in place of such a byte, and so change a path or an argument.
	if offset := firstInvalid(text); offset >= 0 {
		return errkind.Invalid.Errorf("%s, line %d: the text is not UTF-8: save it as UTF-8", name, line(int64(offset)))
	}
	err := json.Unmarshal(text, into)
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		return errkind.Invalid.Errorf("%s, line %d: %w", name, line(syntax.Offset), err)
	}
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		if wrong.Offset > 0 {
			name = fmt.Sprintf("%s, line %d", name, line(wrong.Offset))
		}
		return errkind.Invalid.Errorf("%s: %s: %s is not a valid %s", name, wrong.Field, wrong.Value, wrong.Type)
	}
	if err != nil {
		return errkind.Invalid.Errorf("%s: %w", name, err)
	}
	return nil
}

// firstInvalid returns the offset of the first byte that is not UTF-8, or -1.
func firstInvalid(text []byte) int {
	for offset := 0; offset < len(text); {
		r, size := utf8.DecodeRune(text[offset:])
		if r == utf8.RuneError && size == 1 {
			return offset
		}
		offset += size
	}
	return -1
}
