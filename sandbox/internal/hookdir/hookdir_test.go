package hookdir

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	specs "github.com/opencontainers/runtime-spec/specs-go"
)

func hookFile(path, when string) string {
	return fmt.Sprintf(`{"version":"1.0.0","hook":{"path":%q},"when":%s,"stages":["poststop"]}`, path, when)
}

func folder(t *testing.T, files map[string]string) string {
	dir := t.TempDir()
	for name, text := range files {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func newSpec() *specs.Spec {
	return &specs.Spec{
		Process:     &specs.Process{Args: []string{"/sbin/init", "sh"}},
		Annotations: map[string]string{"gpu": "yes", "other": "no"},
		Mounts:      []specs.Mount{{Options: []string{"rbind"}}},
	}
}

func TestHookAppliesIfAllItsConditionsHold(t *testing.T) {
	for when, want := range map[string]bool{
		`{"always":true}`:                               true,
		`{"always":false}`:                              false,
		`{"hasBindMounts":true}`:                        true,
		`{"commands":["^sh$",".*/init$"]}`:              true,
		`{"commands":["^sh$"]}`:                         false,
		`{"annotations":{"^gpu$":"yes"}}`:               true,
		`{"annotations":{"^gpu$":"no"}}`:                false,
		`{"annotations":{"^gpu$":"yes","absent":".*"}}`: false,
		`{"always":true,"commands":["^sh$"]}`:           false,
	} {
		spec := newSpec()
		if err := inject(spec, []byte(hookFile("/hook", when))); err != nil || (spec.Hooks != nil) != want {
			t.Errorf("%s gives %+v, %v", when, spec.Hooks, err)
		}
	}
}

func TestFilesCountInTheOrderOfTheirNamesAndTheLastFolderWins(t *testing.T) {
	always := func(path string) string { return hookFile(path, `{"always":true}`) }
	utf16 := "\xff\xfe" + strings.Join(strings.Split(always("/c"), ""), "\x00") + "\x00"
	vendor := folder(t, map[string]string{"a.json": always("/masked"), "C.json": utf16, "notes.txt": "", ".#a.json": ""})
	admin := folder(t, map[string]string{"a.json": always("/a"), "b.json": "\xef\xbb\xbf" + always("/b") + "\r\n"})
	spec, template := newSpec(), &specs.Hooks{Poststop: append(make([]specs.Hook, 0, 8), specs.Hook{Path: "/own"})}
	spec.Hooks = template
	if err := Inject(spec, []string{vendor, "/absent", admin}); err != nil {
		t.Fatal(err)
	}
	var paths []string
	for _, hook := range spec.Hooks.Poststop {
		paths = append(paths, hook.Path)
	}
	if want := []string{"/own", "/a", "/b", "/c"}; !slices.Equal(paths, want) {
		t.Errorf("the hooks are %v, want %v", paths, want)
	}
	if len(template.Poststop) != 1 || template.Poststop[:2][1].Path != "" {
		t.Errorf("the template was written to: %v", template.Poststop[:2])
	}
}

func TestBadFileIsNamedWithItsFault(t *testing.T) {
	for text, cause := range map[string]string{
		``:                                  "unexpected end",
		`{"hook":"/old-form"}`:              "cannot unmarshal",
		`{"version":"2.0.0"}`:               `"2.0.0"`,
		hookFile("hook", `{"always":true}`): "not absolute",
		hookFile("/hook", `{}`):             "no condition",
		hookFile("/hook", `{"always":false,"commands":["("]}`):                  "missing closing )",
		strings.Replace(hookFile("/hook", `{"always":false}`), "post", "on", 1): `stage "onstop"`,
		strings.Repeat(" ", maxBytes+1):                                         "larger than",
	} {
		err := Inject(newSpec(), []string{folder(t, map[string]string{"bad.json": text})})
		if err == nil || !strings.Contains(err.Error(), "bad.json") || !strings.Contains(err.Error(), cause) {
			t.Errorf("%.80s gives %v, want %q", text, err, cause)
		}
	}
}

func FuzzRefusedFileChangesNothing(f *testing.F) {
	f.Add(hookFile("/hook", `{"annotations":{"gpu":"y.s"},"commands":["init"],"hasBindMounts":true}`))
	f.Add(`{"version":"1.0.0","hook":{"path":"/h"},"when":{"always":true},"stages":["prestart","never"]}`)
	f.Fuzz(func(t *testing.T, text string) {
		spec := newSpec()
		if err := inject(spec, []byte(text)); err != nil && !reflect.DeepEqual(spec, newSpec()) {
			t.Errorf("the spec is %+v after %v", spec, err)
		}
	})
}
