package layer

import (
	"archive/tar"
	"fmt"
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/treetest"
)

// overlaid unpacks each distinct layer by itself, and returns what the kernel makes of the stack.
func overlaid(t *testing.T, layers ...[]entry) treetest.Tree {
	t.Helper()
	var stack []Unpacked
	known := map[string]Unpacked{}
	lower := []string{t.TempDir()} // overlayfs wants two
	for _, entries := range layers {
		stream := archive(t, entries...)
		key := stream.String()
		if _, ok := known[key]; !ok {
			dir := t.TempDir()
			notes, err := Unpack(dir, stream)
			must(t, err)
			known[key] = Unpacked{dir, notes}
		}
		stack = append(stack, known[key])
		lower = append(slices.DeleteFunc(lower, func(dir string) bool { return dir == known[key].Dir }), known[key].Dir)
	}
	top, merged := t.TempDir(), t.TempDir()
	needed, err := Reconcile(top, stack)
	must(t, err)
	if needed {
		lower = append(lower, top)
	}
	slices.Reverse(lower)
	must(t, unix.Mount("overlay", merged, "overlay", unix.MS_RDONLY, "lowerdir="+strings.Join(lower, ":")))
	defer func() { must(t, unix.Unmount(merged, unix.MNT_DETACH)) }()
	return treetest.Read(t, merged)
}

func TestALayerWithoutParentsKeepsThoseBelow(t *testing.T) {
	upper := []entry{file("var/tmp/x", "")}
	for _, mode := range []int64{0o1777, 0o700} {
		tree := overlaid(t, []entry{dir("var", 0o751), dir("var/tmp", mode)}, []entry{file("var/tmp/y", "")}, upper)
		equal(t, []uint32{tree["/var"].Mode, tree["/var/tmp"].Mode}, []uint32{unix.S_IFDIR | 0o751, unix.S_IFDIR | uint32(mode)})
	}
	equal(t, overlaid(t, upper)["/var/tmp"].Mode, unix.S_IFDIR|0o755)
}

func TestAWhiteoutOfNothingIsNotListed(t *testing.T) {
	equal(t, overlaid(t, []entry{dir("d", 0o755), file("d/.wh.never", "")}).Names(), []string{"/d"})
}

func TestAFolderInPlaceOfAWhiteoutUncoversOnlyInAnOverlay(t *testing.T) {
	lower := []entry{file("a/old", "")}
	for _, replaced := range []entry{file(".wh.a", ""), file("a", ""), symlink("a", "b")} {
		upper, flat := []entry{replaced, dir("a", 0o755)}, t.TempDir()
		equal(t, overlaid(t, lower, upper).Names(), []string{"/a", "/a/old"})
		must(t, Flatten(flat, archive(t, lower...)))
		must(t, Flatten(flat, archive(t, upper...)))
		equal(t, treetest.Read(t, flat).Names(), []string{"/a"})
	}
}

func TestAFolderThatALinkOnlyPassesThroughBelongsToItsLayer(t *testing.T) {
	entries, flat := []entry{symlink("a", "/b/c/.."), file("a/"+opaqueMarker, "")}, t.TempDir()
	must(t, Flatten(flat, archive(t, entries...)))
	want := []string{"/a", "/b", "/b/c"}
	equal(t, treetest.Read(t, flat).Names(), want)
	equal(t, overlaid(t, entries).Names(), want)
}

func TestARepeatedLayerCountsWhereItIsHighest(t *testing.T) {
	twice := []entry{file("a", "1"), file(".wh.b", "")}
	equal(t, contents(overlaid(t, twice, []entry{file("a", "2"), file("b", "2"), file("c", "2")}, twice)), []string{"/a=1", "/c=2"})
}

// model is a tree to which layers are applied one after the other, as the OCI specification
// tells it. A file's SameAs is its first name, and a folder's Mtime is 0 where it is undefined.
type model struct {
	tree treetest.Tree
	seen map[string]bool // names that some layer has mentioned
	rand *rand.Rand
	next int
}

func (m *model) remove(name string, itself bool) {
	maps.DeleteFunc(m.tree, func(p string, _ treetest.File) bool { return itself && p == name || strings.HasPrefix(p, name+"/") })
}

// layer makes up the entries in the folder parent, and applies them. files are this layer's.
func (m *model) layer(parent string, files *[]entry) (entries []entry) {
	for _, i := range m.rand.Perm(3) {
		name := parent + "/" + "abc"[i:i+1]
		m.next++
		e := entry{Name: name[1:], Mode: m.rand.Int64N(0o10000), Uid: m.rand.IntN(3), Gid: m.rand.IntN(3), ModTime: then.Add(time.Duration(m.next) * time.Second)}
		f := treetest.File{Mode: uint32(e.Mode), UID: uint32(e.Uid), GID: uint32(e.Gid), Mtime: e.ModTime.UnixNano(), SameAs: fmt.Sprint(m.next)}
		switch choice := m.rand.IntN(10); {
		case choice < 2:
			continue
		case choice < 6 && strings.Count(name, "/") < 4:
			entries = append(entries, m.folder(name, e, f, files)...)
			continue
		case choice == 6:
			m.remove(name, true)
			m.seen[name] = true
			entries = append(entries, file(path.Join(parent, whiteoutPrefix+path.Base(name)), ""))
			continue
		case choice == 7:
			e.Typeflag, e.Linkname, f.Mode, f.Data = tar.TypeSymlink, "/elsewhere", unix.S_IFLNK|0o777, "/elsewhere"
		case choice == 8 && len(*files) > 0:
			e = (*files)[m.rand.IntN(len(*files))]
			f, e.Typeflag, e.Linkname, e.Name = m.tree["/"+e.Name], tar.TypeLink, e.Name, name[1:]
		default:
			e.Typeflag, e.Linkname, f.Mode, f.Data = tar.TypeReg, f.SameAs, unix.S_IFREG|f.Mode, f.SameAs
			*files = append(*files, e)
		}
		m.remove(name, true)
		m.tree[name], m.seen[name] = f, true
		entries = append(entries, e)
	}
	return entries
}

func (m *model) folder(name string, e entry, f treetest.File, files *[]entry) []entry {
	old, exists := m.tree[name]
	wasFolder, isNew := old.Mode&unix.S_IFMT == unix.S_IFDIR, !m.seen[name]
	var marker []entry
	if m.rand.IntN(5) == 0 {
		m.remove(name, false)
		marker = []entry{file(name+"/"+opaqueMarker, "")}
	}
	content := m.layer(name, files)
	content = slices.Insert(content, m.rand.IntN(len(content)+1), marker...)
	m.seen[name] = true
	if len(content) > 0 && (wasFolder || isNew) && m.rand.IntN(2) == 0 { // it has no entry
		if !wasFolder {
			old = treetest.File{Mode: unix.S_IFDIR | 0o755}
		}
		old.Mtime = 0
		m.tree[name] = old
		return content
	}
	// A set-group-ID folder passes its group on to implicit ones, which the model leaves out.
	e.Typeflag, e.Mode, e.PAXRecords = tar.TypeDir, e.Mode&^0o2000, map[string]string{paxXattr + "user.n": f.SameAs}
	f.Mode, f.Xattrs, f.SameAs = unix.S_IFDIR|uint32(e.Mode), "user.n="+f.SameAs, ""
	m.tree[name] = f
	if wasFolder || !exists { // its entry may come late
		return slices.Insert(content, m.rand.IntN(len(content)+1), e)
	}
	return append([]entry{e}, content...)
}

func (m *model) check(t *testing.T, got treetest.Tree) {
	t.Helper()
	want, first := treetest.Tree{}, map[string]string{}
	for _, name := range m.tree.Names() {
		f := m.tree[name]
		if inode := f.SameAs; inode != "" {
			if f.SameAs = first[inode]; f.SameAs == "" {
				first[inode] = name
			}
		}
		if f.Mtime == 0 {
			f.Mtime = got[name].Mtime
		}
		want[name] = f
	}
	equal(t, got, want)
}

func TestRandomStacksGiveTheTreeOfASerialModel(t *testing.T) {
	for seed := range uint64(100) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			m := model{tree: treetest.Tree{}, seen: map[string]bool{}, rand: rand.New(rand.NewPCG(seed, 0))}
			flat := t.TempDir()
			layers := make([][]entry, 1+m.rand.IntN(5))
			for i := range layers {
				layers[i] = m.layer("", new([]entry))
				must(t, Flatten(flat, archive(t, layers[i]...)))
			}
			m.check(t, overlaid(t, layers...))
			m.check(t, treetest.Read(t, flat))
		})
	}
}
