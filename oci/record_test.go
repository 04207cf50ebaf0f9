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
