package main

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
)

const module = "github.com/cri-oci/cri-oci/"

type counts struct{ passed, failed, skipped int }

func (c counts) String() string {
	return fmt.Sprintf("%d passed, %d failed, %d skipped", c.passed, c.failed, c.skipped)
}

// An event is a line of `go test -json`; see `go doc cmd/test2json`.
type event struct {
	Action, Package, Test, Output string
	Elapsed                       float64
}

type tally struct {
	print    func(string)
	packages map[string]counts
	output   map[string]map[string][]string // of unfinished packages, by unfinished test
	notes    []string                       // skips, failures and warnings, for the end
}

func newTally(print func(string)) *tally {
	return &tally{print: print, packages: map[string]counts{}, output: map[string]map[string][]string{}}
}

func (t *tally) read(events io.Reader) error {
	lines := bufio.NewScanner(events)
	lines.Buffer(nil, 16<<20)
	for lines.Scan() {
		var e event
		if json.Unmarshal(lines.Bytes(), &e) != nil {
			t.print(lines.Text() + "\n")
			continue
		}
		e.Package = strings.TrimPrefix(e.Package, module)
		t.take(e)
	}
	for _, name := range slices.Sorted(maps.Keys(t.output)) {
		t.endPackage(event{Action: "fail", Package: name}) // the input was cut short
	}
	return lines.Err()
}

func (t *tally) take(e event) {
	if e.Package == "" {
		t.print(e.Output) // the compiler's
		return
	}
	if t.output[e.Package] == nil {
		t.output[e.Package] = map[string][]string{}
	}
	switch output := t.output[e.Package]; e.Action {
	case "output":
		if !strings.HasPrefix(e.Output, "=== ") {
			output[e.Test] = append(output[e.Test], e.Output)
		}
	case "pass", "fail", "skip":
		if e.Test == "" {
			t.endPackage(e)
		} else {
			t.endTest(e)
		}
	}
}

func (t *tally) endTest(e event) {
	c, output := t.packages[e.Package], t.output[e.Package][e.Test]
	switch e.Action {
	case "pass":
		c.passed++
	case "fail":
		c.failed++
		t.print(strings.Join(output, ""))
		t.notes = append(t.notes, "failed: "+e.Package+" "+e.Test)
	case "skip":
		c.skipped++
		reason := slices.DeleteFunc(output, func(line string) bool { return strings.Contains(line, "--- SKIP") })
		t.notes = append(t.notes, fmt.Sprintf("skipped: %s %s: %s", e.Package, e.Test, strings.Join(strings.Fields(strings.Join(reason, "")), " ")))
	}
	t.packages[e.Package] = c
	delete(t.output[e.Package], e.Test)
}

func (t *tally) endPackage(e event) {
	c, verdict := t.packages[e.Package], "ok  "
	if e.Action == "fail" {
		verdict = "FAIL"
		for _, test := range slices.Sorted(maps.Keys(t.output[e.Package])) {
			t.print(strings.Join(t.output[e.Package][test], ""))
		}
		if c.failed == 0 { // it did not build, crashed or ran out of time
			c.failed++
			t.notes = append(t.notes, "failed: "+e.Package)
		}
	}
	delete(t.output, e.Package)
	if c != (counts{}) {
		t.packages[e.Package] = c
		t.print(fmt.Sprintf("%s %-36s %6.1fs  %s\n", verdict, e.Package, e.Elapsed, c))
	}
}

func (t *tally) total() (sum counts) {
	for _, c := range t.packages {
		sum = counts{sum.passed + c.passed, sum.failed + c.failed, sum.skipped + c.skipped}
	}
	return sum
}
