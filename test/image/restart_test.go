package image_test

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cri-oci/cri-oci/image"
)

// recordOf returns the path of an image's record.
func (n *node) recordOf(img *image.Image) string {
	found, err := os.ReadDir(n.Dir() + "/images")
	must(n.t, err)
	for _, dir := range found {
		if strings.HasPrefix(dir.Name(), img.ID.Encoded()[:16]) {
			return filepath.Join(n.Dir(), "images", dir.Name(), "image.json")
		}
	}
	return ""
}

func TestAStartSweepsWhatACrashLeft(t *testing.T) {
	n := newNode(t, image.Options{})
	good, torn := n.add("good", layered(file("a", "1"))), n.add("torn", layered(file("a", "1"), file("b", "2")))
	write(t, n.recordOf(torn), `{"version": 1, "id`)
	for _, name := range []string{"layers/half/fs/x", "images/unrecorded/top/x", "roots/.removed/upper/x"} {
		write(t, filepath.Join(n.Dir(), name), "")
	}
	n.restart()
	equal(t, n.List(), []*image.Image{good})
	n.waitStored(1, 1, 0)
	equal(t, n.tree(n.pull(torn.Tags[0])).Names(), []string{"/a", "/b"})
}

func TestARecordThatCannotBeReadKeepsItsLayers(t *testing.T) {
	for name, content := range map[string]string{"newer": `{"version": 2}`, "in use": "torn"} {
		n := newNode(t, image.Options{})
		good, other := n.add("good", layered(file("a", "1"))), n.add("other", layered(file("a", "1"), file("b", "2")))
		if name == "in use" {
			n.root("c", other, image.MountOptions{})
		}
		write(t, n.recordOf(other), content)
		n.restart()
		equal(t, n.List(), []*image.Image{good})
		must(t, errors.Join(n.Remove(good.ID.String()), n.Close()))
		equal(t, []any{name, n.stored()[0], read(t, n.recordOf(other))}, []any{name, 2, content})
	}
}

func TestACrashWhileATagMovesLeavesItOnTheNewImage(t *testing.T) {
	n := newNode(t, image.Options{})
	old := n.add("app", layered(file("a", "1")))
	before := read(t, n.recordOf(old))
	current := n.add("app", layered(file("a", "2")))
	want := n.List()
	write(t, n.recordOf(old), before)
	n.restart()
	equal(t, n.List(), want)
	found, err := n.Resolve(old.Tags[0])
	must(t, err)
	equal(t, found, current)
}
