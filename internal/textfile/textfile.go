// Package textfile reads text files as editors really save them, up to a stated size.
//
// It returns UTF-8 with no byte-order mark. Line endings are left to the parser.
package textfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"unicode/utf16"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// Read returns the text of the file at path, which may hold at most limit bytes.
func Read(path string, limit int64) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	var raw bytes.Buffer
	if info, err := file.Stat(); err == nil {
		raw.Grow(int(min(info.Size(), limit)) + bytes.MinRead)
	}
	if _, err := raw.ReadFrom(io.LimitReader(file, limit+1)); err != nil {
		return nil, err
	}
	if int64(raw.Len()) > limit {
		return nil, errkind.Invalid.Errorf("%s is larger than the limit of %d bytes", path, limit)
	}
	text, err := Decode(raw.Bytes())
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return text, nil
}

// Decode converts UTF-8 or UTF-16, with or without a byte-order mark, to plain UTF-8.
func Decode(raw []byte) ([]byte, error) {
	begins := func(mark string) bool { return bytes.HasPrefix(raw, []byte(mark)) }
	switch {
	case begins("\xff\xfe\x00\x00"), begins("\x00\x00\xfe\xff"):
		return nil, errkind.Invalid.Mark(errors.New("the text is UTF-32: save it as UTF-8"))
	case begins("\xff\xfe"):
		return decodeUTF16(raw[2:], binary.LittleEndian)
	case begins("\xfe\xff"):
		return decodeUTF16(raw[2:], binary.BigEndian)
	// Every format that is read here begins with ASCII, so a zero byte gives UTF-16 away.
	case len(raw) >= 2 && raw[0] != 0 && raw[1] == 0:
		return decodeUTF16(raw, binary.LittleEndian)
	case len(raw) >= 2 && raw[0] == 0 && raw[1] != 0:
		return decodeUTF16(raw, binary.BigEndian)
	}
	return bytes.TrimLeft(raw, "\ufeff"), nil
}

func decodeUTF16(raw []byte, order binary.ByteOrder) ([]byte, error) {
	if len(raw)%2 != 0 {
		return nil, errkind.Invalid.Mark(errors.New("the text is UTF-16 and ends in half a character"))
	}
	units := make([]uint16, len(raw)/2)
	for i := range units {
		units[i] = order.Uint16(raw[2*i:])
	}
	return []byte(string(utf16.Decode(units))), nil
}
