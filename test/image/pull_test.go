package image_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/klauspost/compress/zstd"
	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/cri-oci/cri-oci/image"
	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/test/internal/images"
)

func TestAnImageIsFoundByEachOfItsNames(t *testing.T) {
	n := newNode(t, image.Options{})
	source := layered(file("a", "1"))
	source.Config.Cmd = []string{"run"}
	img := n.add("app:1", source)
	repository, manifest := n.registry.Host+"/app", source.Manifest().Digest.String()
	equal(t, img.ID, source.ConfigBlob().Digest)
	equal(t, img.Spec.Config.Cmd, []string{"run"})
	equal(t, slices.Concat(img.Tags, img.Digests), []string{repository + ":1", repository + "@" + manifest})
	equal(t, n.pull(repository+":ignored@"+manifest), img)

	n.restart()
	for _, name := range []string{img.Tags[0], img.Digests[0], repository + ":any@" + manifest, img.ID.String(), img.ID.Encoded(), img.ID.Encoded()[:8]} {
		found, err := n.Resolve(name)
		must(t, err)
		equal(t, found, img)
	}
	for _, name := range []string{repository, "sha256:" + strings.Repeat("0", 64), strings.Repeat("0", 64)} {
		_, err := n.Resolve(name)
		wantError(t, err, errkind.NotFound, "not on this node")
	}
	_, err := n.Resolve("")
	wantError(t, err, errkind.Invalid, "empty")
}

func TestATagMovesAndTheOldImageStays(t *testing.T) {
	n := newNode(t, image.Options{})
	old := n.add("app", layered(file("a", "1")))
	asked := len(n.registry.Requests())
	equal(t, n.pull(old.Tags[0]), old)
	equal(t, n.registry.Requests()[asked:], []string{"HEAD /v2/app/manifests/latest"})

	current := n.add("app", layered(file("a", "2")))
	for range 2 {
		byTag, err := n.Resolve(old.Tags[0])
		must(t, err)
		byDigest, err := n.Resolve(old.Digests[0])
		must(t, err)
		equal(t, []any{byTag.ID, byDigest.ID, len(byDigest.Tags)}, []any{current.ID, old.ID, 0})
		n.restart()
	}
}

func TestAMirrorIsReadAnewForEachPull(t *testing.T) {
	hosts := t.TempDir()
	n := newNode(t, image.Options{HostsDirs: []string{hosts}})
	n.registry.Add("library/app", layered(file("a", "1")))
	n.registry.Add("moved/library/app", layered(file("a", "2")))
	write(t, hosts+"/_default/hosts.toml", fmt.Sprintf("server = 'http://%s'", n.registry.Host))
	img := n.pull("app")
	equal(t, []string{img.Tags[0], n.tree(img)["/a"].Data}, []string{"docker.io/library/app:latest", "1"})

	write(t, hosts+"/docker.io/hosts.toml", fmt.Sprintf("server = 'http://%s/v2/moved'\noverride_path = true", n.registry.Host))
	equal(t, n.tree(n.pull("app"))["/a"].Data, "2")
}

func indexOf(manifest images.Blob, architecture string) images.Blob {
	manifest.Platform = &v1.Platform{OS: "linux", Architecture: architecture}
	raw, _ := json.Marshal(v1.Index{Manifests: []v1.Descriptor{manifest.Descriptor}})
	return images.NewBlob(v1.MediaTypeImageIndex, raw)
}

func TestAnIndexLeadsToThisPlatformOrSaysWhichItHas(t *testing.T) {
	n := newNode(t, image.Options{})
	source := layered(file("a", "1"))
	n.registry.Add("app:plain", source)
	index := indexOf(source.Manifest(), runtime.GOARCH)
	img := n.pull(n.registry.AddBlobs("app:ours", index))
	equal(t, img.Digests, []string{n.registry.Host + "/app@" + index.Digest.String()})

	_, err := n.Pull(t.Context(), n.registry.AddBlobs("app:other", indexOf(source.Manifest(), "s390x")), image.PullOptions{})
	wantError(t, err, image.ErrPlatform, "which has linux/s390x")
}

func TestALayerIsKeptOnceWhateverItsPositionOrCompression(t *testing.T) {
	n := newNode(t, image.Options{})
	shared := file("shared", noise(1<<20))
	first, second := layered(shared, file("a", "1")), layered(file("b", "2"), shared, shared)
	packed := images.NewBlob(v1.MediaTypeImageLayerZstd, zstd.EncodeTo(nil, images.Tar(shared)))
	first.Layers[0].Blob = packed
	a, b := n.add("first", first), n.add("second", second)
	equal(t, n.stored(), [3]int{3, 2, 0})
	equal(t, n.downloads(second.Layers[1].Blob), 0)
	equal(t, n.tree(b).Names(), []string{"/b", "/shared"})
	for _, size := range []int64{a.Size, b.Size, n.Usage().Bytes} {
		if size < 1<<20 || size > 1<<20+100<<10 {
			t.Errorf("a mebibyte takes %d bytes", size)
		}
	}

	n.restart()
	must(t, n.Remove(a.Tags[0]))
	equal(t, n.stored()[0], 2)
	equal(t, n.tree(b).Names(), []string{"/b", "/shared"})
	must(t, n.Remove(b.ID.String()))
	n.waitStored(0, 0, 0)
	equal(t, n.Usage().Bytes, 0)
	wantError(t, n.Remove(b.ID.String()), errkind.NotFound, "not on this node")
}

// hold makes the registry keep back a blob until release is called.
func (n *node) hold(blob images.Blob) (release func()) {
	released := make(chan struct{})
	n.registry.Inject(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if strings.HasSuffix(r.URL.Path, blob.Digest.String()) {
			select {
			case <-released:
			case <-r.Context().Done():
			}
		}
		next.ServeHTTP(w, r)
	})
	return sync.OnceFunc(func() { close(released) })
}

// begin starts a pull, and returns once its layer number stored is.
func (n *node) begin(ctx context.Context, ref string, stored int) (result chan error) {
	result, reached := make(chan error, 1), make(chan struct{})
	tell := sync.OnceFunc(func() { close(reached) })
	go func() {
		defer tell()
		_, err := n.Pull(ctx, ref, image.PullOptions{Progress: func(p image.Progress) {
			if len(p.Layers) > stored && p.Layers[stored].Stored {
				tell()
			}
		}})
		result <- err
	}()
	<-reached
	return result
}

func TestPullsShareADownloadThatOutlivesThePullThatBeganIt(t *testing.T) {
	n := newNode(t, image.Options{})
	shared := file("shared", noise(1<<20))
	first, second := layered(shared, file("a", "1")), layered(shared, file("b", "2"))
	release := n.hold(first.Layers[0].Blob)
	ctx, cancel := context.WithCancel(t.Context())
	began := n.begin(ctx, n.registry.Add("first", first), 1)
	joined := n.begin(t.Context(), n.registry.Add("second", second), 1)

	active := n.Metrics().Active
	equal(t, []any{len(active), active[1].Done, active[1].Size}, []any{2, second.Layers[1].Size, second.Layers[0].Size + second.Layers[1].Size})
	equal(t, n.List(), nil)
	cancel()
	wantError(t, <-began, context.Canceled, "pull "+n.registry.Host)
	release()
	must(t, <-joined)
	equal(t, n.downloads(first.Layers[0].Blob), 1)
	equal(t, n.stored(), [3]int{2, 1, 0})
	m := n.Metrics()
	equal(t, []any{m.Pulls, m.FailedPulls, m.Images, len(m.Active), m.DownloadedBytes > 1<<20}, []any{int64(2), int64(1), int64(1), 0, true})
}

func TestAnImageThatLiesAboutALayerSpoilsNoOtherPull(t *testing.T) {
	n := newNode(t, image.Options{})
	honest, liar := layered(file("x", "true"), file("a", "1")), layered(file("x", "false"), file("b", "2"))
	liar.Layers[0].DiffID = honest.Layers[0].DiffID
	release := n.hold(liar.Layers[0].Blob)
	lying := n.begin(t.Context(), n.registry.Add("liar", liar), 1)
	waiting := n.begin(t.Context(), n.registry.Add("honest", honest), 1)
	release()
	wantError(t, <-lying, errkind.Invalid, "the uncompressed content has digest")
	must(t, <-waiting)
	equal(t, n.tree(n.List()[0])["/x"].Data, "true")
}

func TestTheNodeBoundsItsDownloads(t *testing.T) {
	n := newNode(t, image.Options{Concurrency: 2})
	var pulls sync.WaitGroup
	var excess atomic.Bool
	n.registry.Inject(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		unfinished := 0
		entries, _ := os.ReadDir(n.Dir() + "/layers")
		for _, e := range entries {
			if _, err := os.Stat(n.Dir() + "/layers/" + e.Name() + "/notes.json"); err != nil {
				unfinished++
			}
		}
		excess.CompareAndSwap(false, unfinished > 2)
		next.ServeHTTP(w, r)
	})
	for i := range 8 {
		ref := n.registry.Add(fmt.Sprint("app", i), layered(file("a", fmt.Sprint(i%4)), file("b", fmt.Sprint(i%4))))
		pulls.Go(func() {
			if _, err := n.Pull(t.Context(), ref, image.PullOptions{}); err != nil {
				t.Error(err)
			}
		})
	}
	pulls.Wait()
	equal(t, []any{excess.Load(), n.stored(), len(n.List()[0].Tags)}, []any{false, [3]int{8, 4, 0}, 2})
}

func TestAFailedPullLeavesNothing(t *testing.T) {
	n := newNode(t, image.Options{})
	for words, c := range map[string]struct {
		spoil func(*images.Layer)
		kind  error
	}{
		"the blob has digest":        {func(l *images.Layer) { l.Bytes[len(l.Bytes)/2] ^= 1 }, errkind.Invalid},
		"the uncompressed content":   {func(l *images.Layer) { l.DiffID = digest.FromString("") }, errkind.Invalid},
		"bytes that the manifest":    {func(l *images.Layer) { l.Bytes = l.Bytes[:100] }, errkind.Invalid},
		`target "gone" is not in`:    {func(l *images.Layer) { *l = images.NewLayer(images.Link("l", "gone")) }, errkind.Invalid},
		"the tar stream is damaged":  {func(l *images.Layer) { l.Blob = images.NewBlob(l.MediaType, []byte(noise(999))) }, errkind.Invalid},
		"uncompressed layer digest ": {func(l *images.Layer) { l.DiffID = "sha256:../.." }, errkind.Invalid},
	} {
		source := layered(file("a", "1"), file("b", noise(1<<20)), file("c", "3"))
		c.spoil(&source.Layers[1])
		_, err := n.Pull(t.Context(), n.registry.Add("app", source), image.PullOptions{})
		wantError(t, err, c.kind, words)
		equal(t, n.stored(), [3]int{})
	}
	_, err := n.Pull(t.Context(), n.registry.Host+"/none", image.PullOptions{})
	wantError(t, err, errkind.NotFound, "manifest unknown")
	n.registry.Close()
	_, err = n.Pull(t.Context(), n.registry.Host+"/app", image.PullOptions{})
	wantError(t, err, errkind.Unavailable, "connection refused")
}

func TestOnAFullDiskPullsFailCleanlyAndRemovalWorks(t *testing.T) {
	many := make([]images.File, 200)
	for i := range many {
		many[i] = file(fmt.Sprint(i), "")
	}
	for limit, large := range map[string]images.Image{"size=2m": layered(file("big", noise(3<<20))), "nr_inodes=100": images.Shell(many...)} {
		disk := mountTmpfs(t, limit)
		n := newNodeIn(t, disk+"/store", image.Options{})
		small := n.add("small", layered(file("a", "1")))
		n.root("c", small, image.MountOptions{})
		_, err := n.Pull(t.Context(), n.registry.Add("large", large), image.PullOptions{})
		wantError(t, err, errkind.Exhausted, "no space left on device")
		equal(t, n.stored(), [3]int{1, 1, 1})

		for i := 0; os.WriteFile(fmt.Sprint(disk, "/filler", i), make([]byte, 64<<10), 0o600) == nil; {
			i++
		}
		n.restart()
		must(t, errors.Join(n.Remove(small.ID.String()), n.RemoveRoot("c")))
		n.waitStored(0, 0, 0)
	}
}

func TestPinnedImages(t *testing.T) {
	hosts := t.TempDir()
	n := newNode(t, image.Options{HostsDirs: []string{hosts}})
	write(t, hosts+"/_default/hosts.toml", fmt.Sprintf("server = 'http://%s'", n.registry.Host))
	n.registry.Add("library/app:1.2", layered(file("a", "1")))
	n.pull("app:1.2")
	for pattern, want := range map[string]bool{
		"app:1.2": true, "app:1*": true, "app:*": true, "ap*": true, "docker.io/*": true, "*": true,
		"app": false, "app:2*": false, "other.test/*": false,
	} {
		must(t, n.Reconfigure(image.Options{Pinned: []string{pattern}}))
		if got := n.List()[0].Pinned; got != want {
			t.Errorf("with %q pinned is %v", pattern, got)
		}
	}
	wantError(t, n.Reconfigure(image.Options{Pinned: []string{"*/app"}}), errkind.Invalid, "pinned images")
	wantError(t, n.Reconfigure(image.Options{Concurrency: -1}), errkind.Invalid, "negative")
}

func TestPullsRemovalsAndContainersInAnyOrderLeaveNothing(t *testing.T) {
	n := newNode(t, image.Options{})
	var workers sync.WaitGroup
	for w := range 6 {
		ref := n.registry.Add(fmt.Sprint("app", w%3), layered(file("shared", "0"), file("own", fmt.Sprint(w%3))))
		workers.Go(func() {
			for range 5 {
				if err := pullRunRemove(n, ref, fmt.Sprint(w)); err != nil && !errors.Is(err, errkind.NotFound) {
					t.Error(err)
				}
			}
		})
	}
	workers.Wait()
	equal(t, n.List(), nil)
	n.waitStored(0, 0, 0)
}

func pullRunRemove(n *node, ref, id string) error {
	img, err := n.Pull(n.t.Context(), ref, image.PullOptions{})
	if err != nil {
		return err
	}
	mount, err := n.CreateRoot(id, img, image.MountOptions{})
	if err != nil {
		return err
	}
	defer mount.Close()
	removed := n.Remove(ref)
	if _, err := os.ReadFile(fmt.Sprintf("/proc/self/fd/%d/shared", mount.Fd())); err != nil {
		return err
	}
	return errors.Join(n.RemoveRoot(id), removed)
}
