package image_test

import (
	"archive/tar"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/image"
	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/treetest"
	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/images"
	"github.com/cri-oci/cri-oci/test/internal/rig"
)

// A judge is containerd, which says what an image holds.
type judge struct {
	*rig.Rig
	began time.Time
}

func newJudge(t *testing.T) judge {
	return judge{rig.NewContainerd(t, daemon.ContainerdOptions{}), time.Now().Add(-time.Second)}
}

func (j judge) tree(t *testing.T, ref string) treetest.Tree {
	host, _, _ := strings.Cut(ref, "/")
	write(t, filepath.Join(j.Daemon.Dir, "hosts", host, "hosts.toml"), fmt.Sprintf("server = 'http://%s'", host))
	_, err := j.CRI.Pull(t.Context(), ref)
	must(t, err)
	dir := t.TempDir()
	shell(t, "/", `ctr --address "$1" --namespace k8s.io images mount "$2" "$3"`, strings.TrimPrefix(j.Daemon.Endpoint, "unix://"), ref, dir)
	defer func() { must(t, unix.Unmount(dir, unix.MNT_DETACH)) }()
	return treetest.Read(t, dir)
}

// compare excuses only the times of folders that have no entry, which containerd takes from its clock.
func (j judge) compare(t *testing.T, got, want treetest.Tree) {
	t.Helper()
	for name, f := range got {
		if theirs := want[name]; theirs.Mode&unix.S_IFMT == unix.S_IFDIR && theirs.Mtime > j.began.UnixNano() {
			f.Mtime = theirs.Mtime
			got[name] = f
		}
	}
	if equal(t, got, want); len(want) == 0 {
		t.Error("the image is empty")
	}
}

func TestImagesOfRealBuildersHaveContainerdsTree(t *testing.T) {
	dir := t.TempDir()
	host := startDistribution(t, dir)
	script, err := filepath.Abs("testdata/build.sh")
	must(t, err)
	shell(t, dir, `bash "$1" "$2"`, script, host)
	j, n := newJudge(t), newNode(t, image.Options{})
	for name, archive := range map[string]string{
		"umoci": "umoci.oci.tar", "zstd": "", "buildah": "buildah.docker.tar.bz2", "crane": "",
		"gnu-tar": "", "posix-tar": "posix-tar.crane.tar.gz", "busybox-tar": "",
	} {
		t.Run(name, func(t *testing.T) {
			ref := host + "/" + name + ":latest"
			want, img := j.tree(t, ref), n.pull(ref)
			j.compare(t, n.tree(img), want)
			must(t, n.Remove(ref))
			if n.waitStored(0, 0, 0); archive == "" {
				return
			}
			raw, err := os.ReadFile(filepath.Join(dir, archive))
			must(t, err)
			imported := n.load(raw, ref)[0]
			equal(t, imported.ID, img.ID)
			j.compare(t, n.tree(imported), want)
			must(t, n.Remove(ref))
		})
	}
}

func TestOddLayersHaveContainerdsTree(t *testing.T) {
	with := func(f images.File, change func(*tar.Header)) images.File {
		change(&f.Header)
		return f
	}
	xattr := func(f images.File, name, value string) images.File {
		return with(f, func(h *tar.Header) { h.PAXRecords = map[string]string{"SCHILY.xattr." + name: value} })
	}
	base := images.Shell(
		xattr(owned(images.Dir("d", 0o2750), 5), "user.a", "1"), file("d/old", ""), owned(images.Dir("d/e", 0o700), 6), file("d/e/old", ""),
		images.Symlink("link", "d/e"), file("plain", ""),
	)
	j, n := newJudge(t), newNode(t, image.Options{})
	for name, img := range map[string]images.Image{
		"no-parents":             base.With(file("d/e/f/new", "")).With(file("d/e/f/newer", "")),
		"late-parents":           base.With(file("d/e/new", ""), images.Dir("d/e", 0o711)),
		"below-a-lower-link":     base.With(file("link/new", "")),
		"below-a-lower-file":     base.With(file("plain/new", "")),
		"below-an-own-link":      base.With(images.Symlink("own", "/d/e"), file("own/new", "")),
		"below-an-opaque-folder": base.With(file("d/e/new", ""), file("d/.wh..wh..opq", "")),
		"below-a-whiteout":       base.With(file(".wh.d", "")).With(file("d/new", "")),
		"opaque-root":            base.With(file(".wh..wh..opq", ""), file("new", "")),
		"whiteout-then-folder":   base.With(file(".wh.d", ""), images.Dir("d", 0o755)),
		"whiteout-as-a-folder":   base.With(images.Dir(".wh.d", 0o755)),
		"whiteout-as-a-device":   base.With(images.File{Header: tar.Header{Typeflag: tar.TypeChar, Name: "plain"}}),
		"whiteout-in-the-first":  images.Shell(images.Dir("d", 0o755), file("d/.wh.x", "")).With(file("a", "")),
		"aufs-leftovers":         base.With(images.Dir(".wh..wh.plnk", 0o700), file(".wh..wh.aufs", "")),
		"repeated-layer":         base.With(file("d/x", "1")).With(file("d/x", "2")).With(file("d/x", "1")),
		"empty-layers":           base.With().With(),
		"climbing-names":         base.With(file("../up", ""), file("/d/../../abs", ""), file("d//./e/x", "")),
		"trusted-xattr":          base.With(xattr(images.Dir("d", 0o755), "trusted.overlay.opaque", "y")),
		"link-with-another-mode": base.With(file("x", ""), owned(images.Link("y", "x"), 9)),
		"kind-in-the-mode":       base.With(with(file("x", ""), func(h *tar.Header) { h.Mode = 0o100640 })),
		"far-times": base.With(
			with(file("past", ""), func(h *tar.Header) { h.ModTime = time.Unix(-1e6, 0) }),
			with(file("future", ""), func(h *tar.Header) { h.ModTime = time.Unix(1e10, 0) })),
	} {
		t.Run(name, func(t *testing.T) {
			ref := j.Registry.Add(name, img)
			j.compare(t, n.tree(n.pull(ref)), j.tree(t, ref))
		})
	}
}

func TestSparseFilesStaySparse(t *testing.T) {
	dir := t.TempDir()
	shell(t, dir, `truncate -s 4M holes; echo middle >>holes; truncate -s 8M holes
		for format in gnu posix; do tar --sparse --format=$format -cf $format holes; done
		truncate -s 65G vast; tar --sparse -cf vast.tar vast`)
	n := newNode(t, image.Options{})
	publish := func(name string) string {
		blob := images.NewBlob("", []byte(read(t, dir+"/"+name)))
		return n.registry.Add(name, images.Image{Layers: []images.Layer{{Blob: blob, DiffID: blob.Digest}}})
	}
	want := read(t, dir+"/holes")
	for _, format := range []string{"gnu", "posix"} {
		img := n.pull(publish(format))
		if read(t, n.root(format, img, image.MountOptions{})+"/holes") != want || img.Size > 1<<20 {
			t.Errorf("the %s file differs, or its %d bytes are too many", format, img.Size)
		}
	}
	_, err := n.Pull(t.Context(), publish("vast.tar"), image.PullOptions{})
	wantError(t, err, errkind.Invalid, "limit of 64 GiB")
}
