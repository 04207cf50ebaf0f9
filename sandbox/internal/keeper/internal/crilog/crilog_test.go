package crilog

import (
	"bytes"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

var noon = time.Date(2026, 1, 2, 13, 0, 0, 500, time.FixedZone("", 3600))

const stamp = "2026-01-02T12:00:00.000000500Z stdout "

// logged writes output in pieces of the given size, and returns the file.
func logged(t *testing.T, s Stream, output []byte, size int) string {
	f := File{Path: filepath.Join(t.TempDir(), "0.log")}
	defer f.Close()
	s.Name = "stdout"
	for piece := range slices.Chunk(output, size) {
		if err := f.Write(&s, piece, noon); err != nil || len(s.Unfinished) > MaxText {
			t.Fatalf("%v, with %d bytes held", err, len(s.Unfinished))
		}
	}
	if err := f.Finish(&s, noon); err != nil {
		t.Fatal(err)
	}
	text, _ := os.ReadFile(f.Path)
	return string(text)
}

func TestRecords(t *testing.T) {
	full := strings.Repeat("x", MaxText)
	for name, c := range map[string]struct {
		output, want string
		terminal     bool
	}{
		"empty line":           {"a\n\n", "F a\nF \n", false},
		"no final newline":     {"a\nb", "F a\nP b\n", false},
		"line at the limit":    {full + "\n", "F " + full + "\n", false},
		"line over the limit":  {full + "y\n", "P " + full + "\nF y\n", false},
		"ends at the limit":    {full + full, "P " + full + "\nP " + full + "\n", false},
		"a pipe keeps CR":      {"a\r\n\xff\x00\n", "F a\r\nF \xff\x00\n", false},
		"a terminal drops one": {"a\rb\r\r\n\r\n\n", "F a\rb\r\nF \nF \n", true},
	} {
		for _, size := range []int{1, 1000, 1 << 20} {
			got := logged(t, Stream{TrimCR: c.terminal}, []byte(c.output), size)
			if strings.Count(got, stamp) != strings.Count(got, "\n") || strings.ReplaceAll(got, stamp, "") != c.want {
				t.Errorf("%s, in pieces of %d: got %.100q", name, size, got)
			}
		}
	}
}

// checkRoundTrip reads the log as a kubelet does, and expects the output back.
func checkRoundTrip(t *testing.T, output []byte, size int) {
	var read []byte
	for line := range strings.Lines(logged(t, Stream{}, output, size)) {
		tag, text, _ := strings.Cut(strings.TrimPrefix(line, stamp), " ")
		if tag == "P" {
			text = strings.TrimSuffix(text, "\n")
		}
		if tag != "P" && tag != "F" || len(text) > MaxText+1 {
			t.Fatalf("bad record %.80q", line)
		}
		read = append(read, text...)
	}
	if !bytes.Equal(read, output) {
		t.Errorf("%d bytes of output were read back as %d others", len(output), len(read))
	}
}

func TestAnyOutputIsReadBackExactly(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 100 {
		var output []byte
		for range random.IntN(40) {
			length := max(0, random.IntN(3)*MaxText+random.IntN(5)-2)
			output = append(output, bytes.Repeat([]byte{byte(random.Uint32())}, length)...)
			output = append(output, bytes.Repeat([]byte("\n"), random.IntN(2)*random.IntN(300))...)
		}
		checkRoundTrip(t, output, 1+random.IntN(1<<17))
	}
}

func FuzzOutput(f *testing.F) {
	f.Add([]byte("a\nb"), uint16(1), uint16(0))
	f.Add([]byte("ab\n\n"), uint16(4095), uint16(MaxText-2))
	f.Fuzz(func(t *testing.T, output []byte, size, lead uint16) {
		checkRoundTrip(t, append(make([]byte, lead), output...), int(size)+1)
	})
}

func TestRepairRemovesOnlyAHalfRecord(t *testing.T) {
	foreign := strings.Repeat("x", 2*MaxText)
	for before, after := range map[string]string{"": "", "a\n": "a\n", "a\n2026-": "a\n", "2026-": "", foreign: foreign} {
		f := File{Path: filepath.Join(t.TempDir(), "0.log")}
		if err := os.WriteFile(f.Path, []byte(before), 0o600); err != nil {
			t.Fatal(err)
		}
		err := f.Repair()
		if got, _ := os.ReadFile(f.Path); err != nil || string(got) != after {
			t.Errorf("%.20q became %.20q, %v", before, got, err)
		}
	}
}
