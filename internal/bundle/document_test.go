package bundle

import (
	"bytes"
	"encoding/json"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestTidyMendsTheDraftsHabitsAndNoString(t *testing.T) {
	got := tidy([]byte(`{"a": [0666, 0, 0.5, -0.01, 1e010,` + "\n" + `], "b\",]": "0644,}",}`))
	if want := `{"a": [438, 0, 0.5, -0.01, 1e010` + "\n" + `], "b\",]": "0644,}"}`; string(got) != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestTidyLeavesValidJSONAlone(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	valid := 0
	for range 100_000 {
		text := make([]byte, 1+random.IntN(7))
		for i := range text {
			const alphabet = `[]"\,01.e- `
			text[i] = alphabet[random.IntN(len(alphabet))]
		}
		if tidied := tidy(text); json.Valid(text) {
			if valid++; !bytes.Equal(tidied, text) {
				t.Fatalf("%s became %s", text, tidied)
			}
		}
	}
	if valid < 1000 {
		t.Errorf("only %d texts were valid", valid)
	}
}

func TestAValueOfTheWrongTypeIsNeverGivenAWrongLineOrField(t *testing.T) {
	const draft = `{"rootfs": "rootfs", "processes": [{"args": ["sh"]}]}`
	for _, c := range []struct{ config, host, want string }{
		{`{"rootfs": "rootfs",` + "\n" + `"processes": [{"user": {"id": "3"}}]}`, `{}`, "config.json: processes.user.id: string is not"},
		{draft, "{\n" + `"mounts": [{"options": [1]}]}`, "runtime.json: mounts.options: number is not"},
		{draft, "{\n" + `"linux": {"rlimits": [{"type": true}]}}`, "runtime.json: linux.rlimits.type: bool is not"},
		{`{"ociVersion": "1.3.0"}`, "{\n" + `"process": {"cwd": 1}}`, "runtime.json, line 2: process.cwd: number is not"},
	} {
		dir := t.TempDir()
		if err := errors.Join(os.WriteFile(filepath.Join(dir, ConfigFile), []byte(c.config), 0o644),
			os.WriteFile(filepath.Join(dir, RuntimeFile), []byte(c.host), 0o644)); err != nil {
			t.Fatal(err)
		}
		if _, err := Load(dir, ""); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %q", err, c.want)
		}
	}
}

// FuzzLoad checks that no pair of files crashes the loader, and that a pulled bundle's own
// configuration never yields a hook on the host.
func FuzzLoad(f *testing.F) {
	f.Add(`{"ociVersion": "1.3.0", "root": {"path": "rootfs"}, "hooks": {"poststop": [{"path": "/x"}]}}`, `{"linux": null}`)
	f.Add(`{"version": "0.1.0", "platform": {"os": "linux", "arch": "amd64"}, "root": {"path": "rootfs"}, "mounts": [{"name": "a", "path": "/a"}]}`,
		`{"mounts": [{"name": "a", "options": "ro"}], "linux": {"rlimits": [{"type": 7}], "devices": [{"type": 99, "permissions": "r"}]}}`)
	f.Add(`{"rootfs": "rootfs", "cpus": 1, "processes": [{"user": "root", "args": ["sh"],}], "events": {"post-stop": [{}]}}`, `{"process": {"user": null}}`)
	f.Add(`{"ociVersion": "1.0.0"}`, `{"profile": "untrusted", "process": {"cwd": "/"}}`)
	f.Fuzz(func(t *testing.T, config, host string) {
		dir := t.TempDir()
		write := func(name, text string) {
			path := filepath.Join(dir, name)
			if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, []byte(text), 0o644)); err != nil {
				t.Fatal(err)
			}
		}
		write("rootfs/file", "")
		write(ConfigFile, config)
		write(OriginFile, "")
		if b, err := Load(dir, ""); err == nil && b.Spec.Hooks != nil {
			b.Spec.Hooks.StartContainer = nil
			if hooks, _ := recode[object](b.Spec.Hooks); len(hooks)+len(b.Draft.PreCreate) > 0 {
				t.Errorf("a stranger got the hooks %s", hooks)
			}
		}
		write(RuntimeFile, host)
		_ = Validate(dir)
		if err := os.Remove(filepath.Join(dir, OriginFile)); err != nil {
			t.Fatal(err)
		}
		_ = Validate(dir)
	})
}
