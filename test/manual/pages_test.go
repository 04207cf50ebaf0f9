package manual_test

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/cri-oci/cri-oci/internal/config"
)

func pages() []string {
	found, _ := filepath.Glob(top + "/docs/*.md") // The pattern is well formed.
	return append(found, top+"/README.md")
}

func TestEveryLinkLeadsToAFileAndItsHeading(t *testing.T) {
	link, links := regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]+))?\)`), 0
	for _, page := range pages() {
		for _, match := range link.FindAllStringSubmatch(string(read(t, page)), -1) {
			links++
			target, anchor := page, match[2]
			if match[1] != "" {
				target = filepath.Join(filepath.Dir(page), match[1])
			}
			if text, err := os.ReadFile(target); err != nil || anchor != "" && !anchors(string(text))[anchor] {
				t.Errorf("%s: the link %s leads nowhere", page, match[0][1:])
			}
		}
	}
	if links < 50 {
		t.Errorf("found only %d links", links)
	}
}

// anchors returns those that GitHub gives a page's headings.
func anchors(text string) map[string]bool {
	found, dropped := map[string]bool{}, regexp.MustCompile(`[^\w -]`)
	for _, match := range regexp.MustCompile(`(?m)^#+ (.*)`).FindAllStringSubmatch(text, -1) {
		found[strings.ReplaceAll(strings.ToLower(dropped.ReplaceAllString(match[1], "")), " ", "-")] = true
	}
	return found
}

func TestConfigurationPagesExamplesAreValid(t *testing.T) {
	page := string(read(t, top+"/docs/configuration.md"))
	examples := regexp.MustCompile("(?s)```toml\n(.*?)```").FindAllStringSubmatch(page, -1)
	for _, example := range examples {
		if _, err := config.Parse("an example", []byte(example[1])); err != nil {
			t.Error(err)
		}
	}
	if len(examples) < 3 {
		t.Errorf("found only %d examples", len(examples))
	}
}
