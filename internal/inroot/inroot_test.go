package inroot

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// newRoot returns a root with the given links, inside a folder that must stay otherwise empty.
func newRoot(t *testing.T, links map[string]string) *os.File {
	outside := t.TempDir()
	dir := filepath.Join(outside, "root")
	err := os.MkdirAll(dir+"/usr/lib", 0o755)
	for name, target := range links {
		err = errors.Join(err, os.Symlink(strings.ReplaceAll(target, "OUTSIDE", outside), filepath.Join(dir, name)))
	}
	root, openErr := os.Open(dir)
	if err := errors.Join(err, openErr); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		defer root.Close()
		if entries, _ := os.ReadDir(outside); len(entries) != 1 {
			t.Errorf("beside the root are %v", entries)
		}
	})
	return root
}

func TestMakeFollowsLinksWithoutLeavingTheRoot(t *testing.T) {
	root := newRoot(t, map[string]string{"lib": "usr/lib", "up": "../../..", "usr/lib/conf": "../../run/conf", "out": "OUTSIDE/x", "loop": "none/../loop"})
	for name, want := range map[string]string{
		"/a/b/c": "/a/b/c", "../../d": "/d", "/up/e": "/e", "/lib/../f": "/usr/f", "/lib/conf": "/run/conf",
		"/out/g": filepath.Dir(root.Name()) + "/x/g",
	} {
		file, err := Make(root, name, 0o644)
		if err != nil {
			t.Fatal(err)
		}
		if got, _ := os.Readlink(Path(file)); got != root.Name()+want {
			t.Errorf("%s was made at %s, want %s", name, got, want)
		}
		_ = file.Close()
	}
	if _, err := Make(root, "/loop", fs.ModeDir|0o755); !errors.Is(err, unix.ELOOP) {
		t.Errorf("a loop gives %v", err)
	}
}

func TestReadFileReadsOnlyARegularFileOfBoundedSize(t *testing.T) {
	root := newRoot(t, map[string]string{"link": "/text"})
	if err := errors.Join(unix.Mkfifo(root.Name()+"/fifo", 0o600), os.WriteFile(root.Name()+"/text", []byte("four"), 0o600)); err != nil {
		t.Fatal(err)
	}
	if text, err := ReadFile(root, "link", 4); err != nil || string(text) != "four" {
		t.Errorf("got %q, %v", text, err)
	}
	for name, want := range map[string]string{"fifo": "not a regular file", "text": "larger than the limit"} {
		if _, err := ReadFile(root, name, 3); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gives %v, want %q", name, err, want)
		}
	}
}
