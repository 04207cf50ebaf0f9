// Tally reads the output of `go test -json`. It prints a line for each package,
// the output of what failed, each skip with its reason, and at last
// "N passed, N failed, N skipped". Subtests count as tests.
//
// It fails if a test fails, if none ran, or if the counts are not the expected
// ones, so that a test cannot vanish or turn into a skip unnoticed.
package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
)

type options struct {
	expect                  string
	passed                  int
	partial, strict, update bool
}

func main() {
	var o options
	flag.StringVar(&o.expect, "expect", "", "compare each package's counts with those in this `file`")
	flag.IntVar(&o.passed, "passed", 0, "require that exactly this many tests pass")
	flag.BoolVar(&o.partial, "partial", false, "allow expected packages to be absent")
	flag.BoolVar(&o.strict, "strict", false, "fail, and not only warn, when a package skips other than expected")
	flag.BoolVar(&o.update, "update", false, "write the counts to the file, if all passed")
	flag.Parse()
	if !run(os.Stdin, os.Stdout, o) {
		os.Exit(1)
	}
}

func run(events io.Reader, out io.Writer, o options) (ok bool) {
	t := newTally(func(text string) { _, _ = io.WriteString(out, text) }) // nobody to tell
	err := t.read(events)
	total := t.total()
	switch {
	case err != nil || total.failed > 0:
	case total.passed == 0:
		err = errors.New("no test passed")
	case o.passed != 0 && total.passed != o.passed:
		err = fmt.Errorf("%d tests passed, and %d should", total.passed, o.passed)
	case o.expect != "":
		err = t.gate(o)
	}
	for _, note := range t.notes {
		t.print(note + "\n")
	}
	if err != nil {
		t.print(err.Error() + "\n")
	}
	t.print(total.String() + "\n")
	return err == nil && total.failed == 0
}
