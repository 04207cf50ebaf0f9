package oci

import (
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

func TestARecordOfVersion1OpensWhole(t *testing.T) {
	c := must(must(New(Options{Root: "testdata/version1"})).Load("web"))
	stored := strings.TrimSpace(string(must(os.ReadFile("testdata/version1/web/state.json"))))
	want(t, "the record, written again", string(must(json.Marshal(c.record))), stored)
	want(t, "state", must(c.State()).Status, specs.StateStopped)
	want(t, "environment", must(c.Spec()).Process.Env[0], "A=\xff")
}

func TestANewerRecordIsRefusedByName(t *testing.T) {
	root := t.TempDir()
	check(t, os.Mkdir(filepath.Join(root, "web"), 0o700))
	check(t, os.WriteFile(filepath.Join(root, "web", recordFile), []byte(`{"version": 2, "process": "otherwise"}`), 0o600))
	_, err := must(New(Options{Root: root})).Load("web")
	wantError(t, err, "format version 2")
	want(t, "unsupported", errors.Is(err, errkind.Unsupported), true)
}

// The seeds include what a power cut leaves: nothing, a beginning, or a hole.
func FuzzRecord(f *testing.F) {
	stored := must(os.ReadFile("testdata/version1/web/state.json"))
	for _, seed := range [][]byte{stored, nil, stored[:len(stored)/2], make([]byte, 8), []byte(`{"version":2}`)} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, encoded []byte) {
		rec, err := decodeRecord(recordFile, encoded)
		want(t, "torn", errors.Is(err, errTorn), !json.Valid(encoded))
		if err != nil {
			return
		}
		saved := must(json.Marshal(rec))
		want(t, "the record, read again", string(must(json.Marshal(must(decodeRecord(recordFile, saved))))), string(saved))
	})
}

func TestLoadedContainersShareEqualSeccompProfiles(t *testing.T) {
	r := must(New(Options{Root: t.TempDir()}))
	r.longLived = true
	profileOf := func(id, action string) *specs.LinuxSeccomp {
		config := `{"linux": {"seccomp": {"defaultAction": "` + action + `"}}}`
		check(t, os.Mkdir(filepath.Join(r.root, id), 0o700))
		check(t, os.WriteFile(filepath.Join(r.root, id, configFile), []byte(config), 0o600))
		return must(must(r.Load(id)).Spec()).Linux.Seccomp
	}
	first, other, twin := profileOf("a", "SCMP_ACT_LOG"), profileOf("b", "SCMP_ACT_ALLOW"), profileOf("c", "SCMP_ACT_LOG")
	want(t, "equal profiles are one", first == twin, true)
	want(t, "the other profile", other.DefaultAction, specs.ActAllow)
}
