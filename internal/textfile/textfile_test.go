package textfile

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

func TestEveryEncodingGivesTheSameText(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	alphabet := []rune("a{}\"\r\n é中😀")
	encode := func(text string, order binary.ByteOrder) []byte {
		raw, err := binary.Append(nil, order, utf16.Encode([]rune(text)))
		if err != nil {
			t.Fatal(err)
		}
		return raw
	}
	for range 200 {
		text := "{"
		for range random.IntN(30) {
			text += string(alphabet[random.IntN(len(alphabet))])
		}
		for _, saved := range []string{text, "\ufeff" + text} {
			for _, raw := range [][]byte{[]byte(saved), encode(saved, binary.LittleEndian), encode(saved, binary.BigEndian)} {
				if got, err := Decode(raw); err != nil || string(got) != text {
					t.Fatalf("%q decodes to %q, %v; want %q", raw, got, err, text)
				}
			}
		}
	}
}

func TestUnreadableFilesAreRefusedWithTheCause(t *testing.T) {
	for content, want := range map[string]string{
		"123456789":             "larger than the limit of 8 bytes",
		"\xff\xfe\x00\x00{\x00": "UTF-32",
		"\xff\xfe{":             "half a character",
	} {
		path := filepath.Join(t.TempDir(), "config")
		if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := Read(path, 8); !errors.Is(err, errkind.Invalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want an error about %q", content, err, want)
		}
	}
}
