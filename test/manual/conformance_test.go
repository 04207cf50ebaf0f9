// Package manual_test checks the pages under docs against the source.
package manual_test

import (
	"bytes"
	"os"
	"path/filepath"
	"regexp"
	"testing"
)

const top = "../.."

// Within a cell of a table, a package's name and a colon apply to the tests after it.
var citation = regexp.MustCompile("`([a-z/]+)`:|`(Test\\w+)`|[|\n]")

func TestConformancePageNamesTestsThatExist(t *testing.T) {
	const usual = "test/e2e/oci"
	dir, cited := usual, 0
	for _, match := range citation.FindAllSubmatch(read(t, top+"/docs/conformance.md"), -1) {
		switch pkg, name := string(match[1]), string(match[2]); {
		case pkg != "":
			dir = pkg
		case name == "":
			dir = usual
		default:
			if cited++; !declares(t, dir, name) {
				t.Errorf("%s has no %s", dir, name)
			}
		}
	}
	if cited < 100 {
		t.Errorf("found only %d names of tests on the page", cited)
	}
}

func declares(t *testing.T, dir, name string) bool {
	files, _ := filepath.Glob(filepath.Join(top, dir, "*_test.go")) // The pattern is well formed.
	for _, file := range files {
		if bytes.Contains(read(t, file), []byte("\nfunc "+name+"(t *testing.T) {")) {
			return true
		}
	}
	return false
}

func read(t *testing.T, path string) []byte {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return text
}
