package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// events turns lines of "action package [test [output]]" into go test's JSON.
func events(lines ...string) *strings.Reader {
	var text []byte
	for _, line := range lines {
		f := append(strings.SplitN(line, " ", 4), "", "")
		text = fmt.Appendf(text, `{"Action":%q,"Package":%q,"Test":%q,"Output":%q}`+"\n", f[0], module+f[1], f[2], f[3])
	}
	return strings.NewReader(string(text))
}

func expectedFile(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "expected.txt")
	if err := os.WriteFile(path, []byte(text), 0o644); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestVerdicts(t *testing.T) {
	passes := []string{"pass a T1", "pass a T2", "pass a"}
	skips := []string{"pass a T1", "output a T2 needs AppArmor", "skip a T2", "pass a"}
	for name, c := range map[string]struct {
		events   []string
		expected string
		options  options
		ok       bool
		prints   string
	}{
		"as expected":          {passes, "a 2 0", options{}, true, "\n2 passed, 0 failed, 0 skipped\n"},
		"a test vanished":      {passes, "a 3 0", options{}, false, "expects 3 passed"},
		"a package vanished":   {passes, "a 2 0\nb 1 1", options{}, false, "b has 0 passed"},
		"a package is new":     {passes, "", options{}, false, "a has 2 passed"},
		"a partial run":        {passes, "a 2 0\nb 1 0", options{partial: true}, true, "2 passed"},
		"a new skip":           {skips, "a 2 0", options{}, true, "skipped: a T2: needs AppArmor\nwarning:"},
		"a new skip in CI":     {skips, "a 2 0", options{strict: true}, false, "1 passed, 0 failed, 1 skipped"},
		"a failure":            {[]string{"output a T1 got 3", "fail a T1", "fail a"}, "", options{}, false, "got 3"},
		"a crash":              {[]string{"pass a T1", "output a T2 panic", "fail a"}, "a 1 0", options{}, false, "panic"},
		"input cut short":      {passes[:2], "a 2 0", options{}, false, "2 passed, 1 failed"},
		"nothing ran":          {nil, "", options{}, false, "no test passed"},
		"the wrong total":      {passes, "a 2 0", options{passed: 1}, false, "1 should"},
		"a malformed baseline": {passes, "a two", options{}, false, "expected.txt:1"},
	} {
		t.Run(name, func(t *testing.T) {
			var out strings.Builder
			c.options.expect = expectedFile(t, c.expected)
			if ok := run(events(c.events...), &out, c.options); ok != c.ok || !strings.Contains(out.String(), c.prints) {
				t.Errorf("ok = %t, want %t and %q in:\n%s", ok, c.ok, c.prints, &out)
			}
		})
	}
}

func TestPartialUpdateKeepsOtherPackages(t *testing.T) {
	var out strings.Builder
	path := expectedFile(t, "a 9 0\nb 4 1\n")
	run(events("pass a T1", "pass a"), &out, options{expect: path, update: true, partial: true})
	got, err := readExpected(path)
	if err != nil || len(got) != 2 || got["a"] != (counts{passed: 1}) || got["b"] != (counts{passed: 4, skipped: 1}) {
		t.Errorf("the file holds %v, %v", got, err)
	}
}
