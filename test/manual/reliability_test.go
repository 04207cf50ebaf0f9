package manual_test

import (
	"io/fs"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

func TestReliabilityAndSecurityPagesNameTestsThatExist(t *testing.T) {
	declared, declaration := map[string]bool{}, regexp.MustCompile(`\nfunc (Test\w+)\(t \*testing\.T\)`)
	err := filepath.WalkDir(top, func(path string, _ fs.DirEntry, err error) error {
		if strings.HasSuffix(path, "_test.go") {
			for _, match := range declaration.FindAllSubmatch(read(t, path), -1) {
				declared[string(match[1])] = true
			}
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	for _, page := range []string{"reliability.md", "security.md"} {
		cited := regexp.MustCompile("`(Test\\w+)`").FindAllSubmatch(read(t, top+"/docs/"+page), -1)
		for _, match := range cited {
			if !declared[string(match[1])] {
				t.Errorf("%s names %s, which does not exist", page, match[1])
			}
		}
		if len(cited) < 30 {
			t.Errorf("found only %d names of tests in %s", len(cited), page)
		}
	}
}
