package wire

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"syscall"
	"testing"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

func TestErrorKeepsItsTextKindAndErrno(t *testing.T) {
	sent := errkind.Exhausted.Errorf("write /log: %w", syscall.ENOSPC)
	text, _ := json.Marshal(Message{Op: Reply, Error: NewError(sent)})
	m, err := decode(text, nil, false)
	if err != nil || m.Error.Error() != sent.Error() || !errors.Is(m.Error, errkind.Exhausted) || !errors.Is(m.Error, syscall.ENOSPC) {
		t.Errorf("got %+v, %v", m.Error, err)
	}
}

func TestRequestWhoseDescriptorsWereLostCanBeAnswered(t *testing.T) {
	m, err := decode([]byte(`{"op":"spawn","seq":4,"roles":["program","socket"]}`), []int{9}, true)
	if err != nil || m.Seq != 4 || len(m.Files) != 0 || !errors.Is(m.Error, errkind.Exhausted) {
		t.Errorf("got %+v, %v", m, err)
	}
}

func FuzzMessage(f *testing.F) {
	f.Add([]byte(`{"op":"watch","seq":1,"record":{"id":"a","pid":5},"roles":["pidfd","stdout"]}`), uint8(2))
	f.Add([]byte(`{"op":"watch","record":{"id":"../a"}}`), uint8(0))
	f.Add([]byte(`{"op":"adopt"}`), uint8(0))
	f.Add([]byte(`{"op":"reply","seq":2,"exit":{"code":1,"time":"2026-01-01T00:00:00Z"},"error":{"text":"x","kind":"y","errno":2}}`), uint8(0))
	f.Add([]byte(`{"op":"spawn","roles":["socket","socket"]}`), uint8(2))
	f.Add([]byte(`{"op":"wait","roles":["pidfd"]}`), uint8(0))
	f.Fuzz(func(t *testing.T, text []byte, count uint8) {
		fds := []int{10, 11, 12, 13}[:count%5]
		m, err := decode(text, fds, false)
		if err != nil {
			return
		}
		if owned := slices.Sorted(maps.Values(m.Files)); !slices.Equal(owned, fds) {
			t.Errorf("the message owns %v of %v", owned, fds)
		}
		if (m.Op == Watch || m.Op == Adopt || m.Op == State) && Dir("/d").Record(m.Record.ID) != fmt.Sprintf("/d/%s.record", m.Record.ID) {
			t.Errorf("ID %q leaves the folder", m.Record.ID)
		}
	})
}

func FuzzFrame(f *testing.F) {
	f.Add([]byte("\x01\x02\x00\x00\x00hi"))
	f.Add([]byte("\x00\x00\x00\x00\x00"))
	f.Add([]byte("\x02\xff\xff\xff\xff"))
	f.Fuzz(func(t *testing.T, stream []byte) {
		kind, data, err := ReadFrame(bytes.NewReader(stream))
		if err != nil {
			return
		}
		var again bytes.Buffer
		if err := WriteFrame(&again, kind, data); err != nil || kind > StderrFrame || !bytes.HasPrefix(stream, again.Bytes()) {
			t.Errorf("read %d %q, which is written as %q", kind, data, again.Bytes())
		}
	})
}
