package manual_test

import (
	"os"
	"path/filepath"
	"regexp"
	"testing"
)

func TestArchitecturePageNamesFilesThatExist(t *testing.T) {
	cited := regexp.MustCompile("`((?:cmd|cri|deploy|image|internal|network|oci|sandbox|test)/[^`]*)`").FindAllSubmatch(read(t, top+"/docs/architecture.md"), -1)
	for _, match := range cited {
		if _, err := os.Stat(filepath.Join(top, string(match[1]))); err != nil {
			t.Error(err)
		}
	}
	if len(cited) < 40 {
		t.Errorf("found only %d paths on the page", len(cited))
	}
}
