package main

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
)

const heading = "# Package, tests passed, tests skipped. `make expected` rewrites this file.\n"

// gate compares the counts with the expected ones, or records them.
func (t *tally) gate(o options) error {
	expected, err := readExpected(o.expect)
	if err != nil {
		return err
	}
	all := maps.Clone(t.packages)
	for name, c := range expected {
		if _, ran := all[name]; !ran && o.partial {
			all[name] = c
		} else if !ran && !o.update {
			all[name] = counts{}
		}
	}
	if o.update {
		return writeExpected(o.expect, all)
	}
	var errs []error
	for _, name := range slices.Sorted(maps.Keys(all)) {
		got, want := all[name], expected[name]
		difference := fmt.Sprintf("%s has %s, but %s expects %s", name, got, o.expect, want)
		switch {
		case got == want:
		case got.skipped != want.skipped && got.passed+got.skipped > 0 && !o.strict:
			// What can run depends on the kernel; the file holds for CI's.
			t.notes = append(t.notes, "warning: "+difference)
		default:
			errs = append(errs, errors.New(difference))
		}
	}
	if errs != nil {
		errs = append(errs, errors.New("if that is intended, run `make expected`"))
	}
	return errors.Join(errs...)
}

func readExpected(path string) (map[string]counts, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	expected := map[string]counts{}
	for i, line := range strings.Split(string(data), "\n") {
		if strings.TrimSpace(line) == "" || strings.HasPrefix(line, "#") {
			continue
		}
		var name string
		var c counts
		if _, err := fmt.Sscan(line, &name, &c.passed, &c.skipped); err != nil {
			return nil, fmt.Errorf("%s:%d is not a package and two counts: %w", path, i+1, err)
		}
		expected[name] = c
	}
	return expected, nil
}

func writeExpected(path string, all map[string]counts) error {
	text := []byte(heading)
	for _, name := range slices.Sorted(maps.Keys(all)) {
		text = fmt.Appendf(text, "%-36s %4d %2d\n", name, all[name].passed, all[name].skipped)
	}
	return os.WriteFile(path, text, 0o644)
}
