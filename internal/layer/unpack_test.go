package layer

import (
	"archive/tar"
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/testnode"
	"github.com/cri-oci/cri-oci/internal/treetest"
)

func TestMain(m *testing.M) {
	unix.Umask(0o077) // nothing may depend on it
	testnode.Main(m)
}

var then = time.Unix(1_500_000_000, 0)

// netRaw is the file capability cap_net_raw=ep.
const netRaw = "\x01\x00\x00\x02\x00\x20\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00"

// openACL is the access list u::rwx,g::rwx,o::rwx.
const openACL = "\x02\x00\x00\x00\x01\x00\x07\x00\xff\xff\xff\xff\x04\x00\x07\x00\xff\xff\xff\xff\x20\x00\x07\x00\xff\xff\xff\xff"

// An entry is a tar header. A regular file's content is its Linkname.
type entry = tar.Header

func file(name, content string) entry {
	return entry{Typeflag: tar.TypeReg, Name: name, Linkname: content, Mode: 0o644, ModTime: then}
}

func dir(name string, mode int64) entry {
	return entry{Typeflag: tar.TypeDir, Name: name, Mode: mode, ModTime: then}
}

func symlink(name, target string) entry {
	return entry{Typeflag: tar.TypeSymlink, Name: name, Linkname: target, ModTime: then}
}

func hardlink(name, target string) entry {
	return entry{Typeflag: tar.TypeLink, Name: name, Linkname: target, Mode: 0o644, ModTime: then}
}

func archive(t testing.TB, entries ...entry) *bytes.Buffer {
	t.Helper()
	var buf bytes.Buffer
	w := tar.NewWriter(&buf)
	for _, h := range entries {
		var content string
		if h.Typeflag == tar.TypeReg {
			content, h.Size, h.Linkname = h.Linkname, int64(len(h.Linkname)), ""
		}
		must(t, w.WriteHeader(&h))
		_, err := io.WriteString(w, content)
		must(t, err)
	}
	must(t, w.Close())
	return &buf
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T any](t *testing.T, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
}

func everyKindOfFile() []entry {
	xattrs := map[string]string{
		paxXattr + "security.capability": netRaw, paxXattr + "user.note": "x",
		paxXattr + "com.apple.provenance": "dropped", paxXattr + "trusted.overlay.redirect": "/dropped",
	}
	return []entry{
		{Typeflag: tar.TypeXGlobalHeader, PAXRecords: map[string]string{"comment": "git archive"}},
		dir("./", 0o700),
		{Typeflag: tar.TypeDir, Name: "./d/", Mode: 0o3775, Uid: 1, Gid: 2, ModTime: then},
		file("d/plain", "text"),
		{Typeflag: tar.TypeReg, Name: "/d/ping", Mode: 0o6755, Uid: 3, Gid: 4, ModTime: then, PAXRecords: xattrs},
		{Typeflag: tar.TypeLink, Name: "ping6", Linkname: "./d/ping", Mode: 0o6755, Uid: 3, Gid: 4, ModTime: then},
		{Typeflag: tar.TypeSymlink, Name: "d/s", Linkname: "/none", Uid: 5, ModTime: then, PAXRecords: map[string]string{paxXattr + "user.unfit": "x"}},
		{Typeflag: tar.TypeChar, Name: "null", Mode: 0o666, Devmajor: 1, Devminor: 3, ModTime: then},
		{Typeflag: tar.TypeFifo, Name: "fifo", Mode: 0o600, ModTime: time.Unix(-5, 0)},
	}
}

func TestEveryKindOfFileKeepsItsAttributes(t *testing.T) {
	root := t.TempDir()
	_, err := Unpack(root, archive(t, everyKindOfFile()...))
	must(t, err)
	at, caps := then.UnixNano(), "security.capability="+netRaw+",user.note=x"
	equal(t, treetest.Read(t, root), treetest.Tree{
		"/d":       {Mode: unix.S_IFDIR | 0o3775, UID: 1, GID: 2, Mtime: at},
		"/d/plain": {Mode: unix.S_IFREG | 0o644, Mtime: at, Data: "text"},
		"/d/ping":  {Mode: unix.S_IFREG | 0o6755, UID: 3, GID: 4, Mtime: at, Xattrs: caps},
		"/ping6":   {Mode: unix.S_IFREG | 0o6755, UID: 3, GID: 4, Mtime: at, Xattrs: caps, SameAs: "/d/ping"},
		"/d/s":     {Mode: unix.S_IFLNK | 0o777, UID: 5, Mtime: at, Data: "/none"},
		"/null":    {Mode: unix.S_IFCHR | 0o666, Mtime: at, Data: "1:3"},
		"/fifo":    {Mode: unix.S_IFIFO | 0o600},
	})
}

func TestPackKeepsEverything(t *testing.T) {
	from, flat := t.TempDir(), t.TempDir()
	must(t, Flatten(from, archive(t, everyKindOfFile()...)))
	var packed bytes.Buffer
	must(t, Pack(&packed, from))
	must(t, Flatten(flat, &packed))
	equal(t, treetest.Read(t, flat), treetest.Read(t, from))

	must(t, os.WriteFile(from+"/.wh.fifo", nil, 0o600))
	if err := Pack(io.Discard, from); !errors.Is(err, errkind.Invalid) {
		t.Errorf("a name that would be read as a whiteout gives %v", err)
	}
}

func TestWhatBuildersEmit(t *testing.T) {
	for name, c := range map[string]struct {
		entries []entry
		want    []string
	}{
		"no entries":               {nil, nil},
		"no parents":               {[]entry{file("a/b/c", "")}, []string{"/a", "/a/b", "/a/b/c"}},
		"a file twice":             {[]entry{file("a", "1"), file("a", "2")}, []string{"/a=2"}},
		"a link to itself":         {[]entry{file("a", "1"), hardlink("a", "a")}, []string{"/a=1"}},
		"a file over a folder":     {[]entry{file("a/b", "1"), file("a", "2")}, []string{"/a=2"}},
		"a folder over a file":     {[]entry{file("a", "1"), dir("a", 0o755), file("a/b", "2")}, []string{"/a", "/a/b=2"}},
		"a file over a hard link":  {[]entry{file("a", "1"), hardlink("b", "a"), file("b", "2")}, []string{"/a=1", "/b=2"}},
		"a path through a link":    {[]entry{symlink("lib", "usr/lib"), file("lib/x", "1")}, []string{"/lib=usr/lib", "/usr", "/usr/lib", "/usr/lib/x=1"}},
		"a link that is repointed": {[]entry{symlink("l", "."), symlink("l/l", "b"), file("l/x", "1")}, []string{"/b", "/b/x=1", "/l=b"}},
		"a file and its whiteout":  {[]entry{file("a", "1"), file(".wh.a", "")}, []string{"/a=1"}},
		"a whiteout and its file":  {[]entry{file(".wh.a", ""), file("a", "1")}, []string{"/a=1"}},
		"a whiteout below a file":  {[]entry{file("a", "1"), file("a/.wh.b", "")}, []string{"/a=1"}},
		"a name that is not UTF-8": {[]entry{file("caf\xe9 \n,:", "1")}, []string{"/caf\xe9 \n,:=1"}},
	} {
		t.Run(name, func(t *testing.T) {
			layer, flat := t.TempDir(), t.TempDir()
			_, err := Unpack(layer, archive(t, c.entries...))
			must(t, errors.Join(err, Flatten(flat, archive(t, c.entries...))))
			equal(t, contents(treetest.Read(t, layer)), c.want)
			equal(t, contents(treetest.Read(t, flat)), c.want)
		})
	}
}

func contents(tree treetest.Tree) (lines []string) {
	for _, name := range tree.Names() {
		lines = append(lines, strings.TrimSuffix(name+"="+tree[name].Data, "="))
	}
	return lines
}

func TestBadEntriesAreRefusedWithTheirCause(t *testing.T) {
	for want, entries := range map[string][]entry{
		`hard link target "gone" is not in the layer`: {hardlink("a", "gone")},
		`hard link target "d" is a folder`:            {dir("d", 0o755), hardlink("a", "d")},
		`"/a" is not a directory`:                     {file("a", ""), file("a/b", "")},
		"too many levels of symbolic links":           {symlink("a", "a"), file("a/b", "")},
		"in the folder that the link replaces":        {file("d/f", ""), hardlink("d", "d/f")},
		"the symbolic link has no target":             {symlink("a", "")},
		"only a folder can have a default":            {{Typeflag: tar.TypeReg, Name: "a", PAXRecords: map[string]string{paxXattr + "system.posix_acl_default": openACL}}},
		"the whiteout names no file":                  {file("d/.wh...", "")},
		"owner 4294967295:0 is out of range":          {{Typeflag: tar.TypeReg, Name: "a", Uid: 1<<32 - 1}},
		"device number 4097:0 is out of range":        {{Typeflag: tar.TypeBlock, Name: "a", Devmajor: 4097}},
		"entry type 'Z' is unknown":                   {{Typeflag: 'Z', Name: "a"}},
		"file name too long":                          {file(strings.Repeat("n", 300), "")},
	} {
		_, err := Unpack(t.TempDir(), archive(t, entries...))
		if !errors.Is(err, errkind.Invalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an invalid layer: %s", err, want)
		}
	}
}

// fenced returns a folder to unpack in, beside one whose tree must not change.
func fenced(t *testing.T) (root, neighbour string) {
	parent := t.TempDir()
	root, neighbour = filepath.Join(parent, "root"), filepath.Join(parent, "neighbour")
	must(t, errors.Join(os.Mkdir(root, 0o700), os.Mkdir(neighbour, 0o700), os.WriteFile(neighbour+"/f", []byte("mine"), 0o600)))
	outside := func() treetest.Tree {
		tree := treetest.Read(t, neighbour)
		names, err := os.ReadDir(parent)
		must(t, err)
		var st, f unix.Stat_t
		must(t, errors.Join(unix.Stat(neighbour, &st), unix.Stat(neighbour+"/f", &f)))
		tree["."] = treetest.File{Mode: st.Mode, UID: uint32(len(names)), GID: uint32(f.Nlink), Mtime: st.Mtim.Nano()}
		return tree
	}
	before := outside()
	t.Cleanup(func() { equal(t, outside(), before) })
	return root, neighbour
}

func strayLayers(neighbour string) [][]entry {
	var layers [][]entry
	for _, to := range []string{"../neighbour", neighbour} {
		layers = append(layers,
			[]entry{file(to+"/f", "x"), dir(to, 0o777)},
			[]entry{symlink("l", to), file("l/f", "x"), file("l/new/f", "x")},
			[]entry{symlink("l", to), dir("l", 0o777)},
			[]entry{symlink("l", to+"/f"), file("l", "x")},
			[]entry{symlink("l", to+"/f"), hardlink("h", "l")},
			[]entry{symlink("l", to), hardlink("h", "l/f")},
			[]entry{hardlink("h", to+"/f")},
			[]entry{file(to+"/.wh.f", "")},
			[]entry{symlink("l", to), file("l/.wh.f", ""), file("l/.wh..wh..opq", "")},
		)
	}
	return append(layers, []entry{file(".wh...", "")}, []entry{file("..", "x")})
}

func TestNothingReachesOutsideTheFolder(t *testing.T) {
	for i := range strayLayers("") {
		root, neighbour := fenced(t)
		_, _ = Unpack(root, archive(t, strayLayers(neighbour)[i]...))
		root, neighbour = fenced(t)
		for _, e := range strayLayers(neighbour)[i] { // as one layer each
			_ = Flatten(root, archive(t, e))
		}
	}
}
