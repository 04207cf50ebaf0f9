package server

import (
	"bytes"
	"encoding/json"
	"errors"
	"os"
	"reflect"
	"strings"
	"testing"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/sandbox/internal/keeper/internal/wire"
)

func TestHandoverOfVersion1IsUnderstood(t *testing.T) {
	file, err := os.Open("testdata/handover-v1.json")
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	h, err := parseHandover(file)
	if err != nil {
		t.Fatal(err)
	}
	web := h.Processes[0]
	if !web.Watched || web.Record.PID != 300 || web.Files[wire.Stdout] != 13 ||
		string(web.Unfinished[wire.Stdout]) != "half" || h.Reaped[301].ExitStatus() != 3 {
		t.Errorf("got %+v", h)
	}
	if _, err := parseHandover(strings.NewReader(`{"version":2,"processes":7}`)); !errors.Is(err, errkind.Unsupported) {
		t.Errorf("a newer handover gives %v", err)
	}
}

func TestRecordTornAnywhereGivesAnEarlierStateOrNone(t *testing.T) {
	dir := wire.Dir(t.TempDir())
	running := wire.Record{ID: "a", PID: 7, LogPath: "/log\n\"s\""}
	exited := running
	exited.Exit = &wire.Exit{Code: 3}
	if err := errors.Join(createRecord(dir, running), appendRecord(dir, exited)); err != nil {
		t.Fatal(err)
	}
	text, _ := os.ReadFile(dir.Record("a"))
	for cut := range len(text) + 1 {
		var want wire.Record
		if cut == len(text) {
			want = exited
		} else if cut >= bytes.IndexByte(text, '\n') {
			want = running
		}
		if got, err := parseRecord("a", text[:cut]); !reflect.DeepEqual(got, want) || (err != nil) != (want.ID == "") {
			t.Fatalf("cut at %d: got %+v, %v", cut, got, err)
		}
	}
}

func FuzzRecord(f *testing.F) {
	f.Add([]byte(`{"version":1,"id":"a","pid":3}` + "\n" + `{"version":1,"id":"a","exit":{"code":1,"time":"2026-01-01T00:00:00Z"}}`))
	f.Add([]byte(`{"version":1,"id":"../b"}`))
	f.Add([]byte(`{"version":9}`))
	f.Fuzz(func(t *testing.T, text []byte) {
		record, err := parseRecord("a", text)
		if err != nil {
			return
		}
		again, err := json.Marshal(storedRecord{wire.Version, record})
		if err != nil {
			return // a time that can be read but not written
		}
		if second, err := parseRecord("a", again); err != nil || record.ID != "a" || second.PID != record.PID || second.LogPath != record.LogPath {
			t.Errorf("%+v came back as %+v, %v", record, second, err)
		}
	})
}
