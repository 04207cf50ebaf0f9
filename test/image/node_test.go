// Package image_test tests the image store through its exported API, with the real kernel, real
// registries, real builders, and containerd as the judge of what an image holds.
package image_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/image"
	"github.com/cri-oci/cri-oci/internal/inroot"
	"github.com/cri-oci/cri-oci/internal/testnode"
	"github.com/cri-oci/cri-oci/internal/treetest"
	"github.com/cri-oci/cri-oci/test/internal/images"
	"github.com/cri-oci/cri-oci/test/internal/registry"
	"github.com/cri-oci/cri-oci/test/internal/rig"
	"github.com/cri-oci/cri-oci/test/internal/tools"
)

func TestMain(m *testing.M) { testnode.Main(m) }

// A node is a store and a registry.
type node struct {
	*image.Store
	t        *testing.T
	opts     image.Options
	registry *registry.Registry
}

// newNode puts the store at a path that would break a mount option.
func newNode(t *testing.T, opts image.Options) *node {
	return newNodeIn(t, filepath.Join(t.TempDir(), `a,b:c\ d`), opts)
}

func newNodeIn(t *testing.T, dir string, opts image.Options) *node {
	t.Helper()
	store, err := image.Open(dir, opts)
	must(t, err)
	n := &node{store, t, opts, registry.Start()}
	t.Cleanup(func() {
		n.registry.Close()
		must(t, n.Close())
	})
	return n
}

func (n *node) restart() {
	n.t.Helper()
	must(n.t, n.Close())
	store, err := image.Open(n.Dir(), n.opts)
	must(n.t, err)
	n.Store = store
}

func (n *node) pull(ref string) *image.Image {
	n.t.Helper()
	img, err := n.Pull(n.t.Context(), ref, image.PullOptions{})
	must(n.t, err)
	return img
}

func (n *node) add(name string, img images.Image) *image.Image {
	n.t.Helper()
	return n.pull(n.registry.Add(name, img))
}

// root returns a path into a new container's root file system.
func (n *node) root(id string, img *image.Image, opts image.MountOptions) string {
	n.t.Helper()
	mount, err := n.CreateRoot(id, img, opts)
	must(n.t, err)
	n.t.Cleanup(func() { _ = mount.Close() })
	return inroot.Path(mount)
}

// tree returns the files of an image.
func (n *node) tree(img *image.Image) treetest.Tree {
	n.t.Helper()
	mount, err := n.MountImage("reader", img, "", image.MountOptions{})
	must(n.t, err)
	tree := treetest.ReadMount(n.t, mount)
	must(n.t, errors.Join(mount.Close(), n.RemoveRoot("reader")))
	return tree
}

// stored counts the layers, images and roots on disk.
func (n *node) stored() (counts [3]int) {
	for i, name := range []string{"layers", "images", "roots"} {
		entries, _ := os.ReadDir(filepath.Join(n.Dir(), name))
		counts[i] = len(entries)
	}
	return counts
}

func (n *node) waitStored(layers, images, roots int) {
	n.t.Helper()
	rig.Eventually(n.t, func() error {
		if got := n.stored(); got != [3]int{layers, images, roots} {
			return fmt.Errorf("the store holds %v layers, images and roots", got)
		}
		return nil
	})
}

// downloads counts the requests for a blob.
func (n *node) downloads(blob images.Blob) int {
	return strings.Count(strings.Join(n.registry.Requests(), "\n"), "/blobs/"+blob.Digest.String())
}

func file(name, content string) images.File { return images.Regular(name, 0o644, content) }

// layered returns an image with one layer for each file.
func layered(files ...images.File) (img images.Image) {
	for _, f := range files {
		img = img.With(f)
	}
	return img
}

// noise cannot be compressed.
func noise(size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return string(data)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T any](t *testing.T, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got, cmpopts.EquateEmpty()); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
}

func wantError(t *testing.T, err, kind error, words string) {
	t.Helper()
	if !errors.Is(err, kind) || !strings.Contains(err.Error(), words) {
		t.Errorf("got %v, want %v with %q", err, kind, words)
	}
}

func read(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	return string(data)
}

func write(t *testing.T, path, content string) {
	t.Helper()
	must(t, errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, []byte(content), 0o644)))
}

// shell runs a script in dir, with the pinned tools at hand. Its arguments are $1 and on.
func shell(t *testing.T, dir, script string, args ...string) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "bash", append([]string{"-euo", "pipefail", "-c", script, "bash"}, args...)...)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), tools.SearchPath(), "HOME="+dir, "DOCKER_CONFIG="+dir)
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, bytes.TrimSpace(out))
	}
}

func mountTmpfs(t *testing.T, options string) string {
	dir := t.TempDir()
	must(t, unix.Mount("tmpfs", dir, "tmpfs", 0, options))
	t.Cleanup(func() { must(t, unix.Unmount(dir, unix.MNT_DETACH)) })
	return dir
}
