package layer

import (
	"archive/tar"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"runtime"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/treetest"
)

// confine leaves the test's goroutine nothing to write to but its temporary folders, so that a
// layer which gets out fails the test and does no harm. The thread ends with the goroutine.
func confine(t *testing.T) {
	runtime.LockOSThread()
	must(t, unix.Unshare(unix.CLONE_NEWNS))
	must(t, unix.MountSetattr(unix.AT_FDCWD, "/", unix.AT_RECURSIVE, &unix.MountAttr{Attr_set: unix.MOUNT_ATTR_RDONLY, Propagation: unix.MS_PRIVATE}))
	must(t, unix.Mount("tmpfs", os.TempDir(), "tmpfs", unix.MS_NODEV, "size=64m"))
}

// accepted fails the test if err does not blame the layer.
func accepted(t *testing.T, err error) bool {
	t.Helper()
	if err != nil && !errors.Is(err, errkind.Invalid) && !errors.Is(err, errkind.Unsupported) {
		t.Fatalf("%v does not blame the layer", err)
	}
	return err == nil
}

func FuzzUnpack(f *testing.F) {
	long := file(strings.Repeat("long/", 60)+"name", "text")
	for _, entries := range append(strayLayers("")[:9], everyKindOfFile(), []entry{long}) {
		f.Add(bytes.TrimSuffix(archive(f, entries...).Bytes(), make([]byte, 2*blockSize)))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		confine(t)
		data = withChecksums(data)
		root, _ := fenced(t)
		if notes, err := Unpack(root, bytes.NewReader(data)); accepted(t, err) {
			_, err = Reconcile(t.TempDir(), []Unpacked{{root, notes}})
			must(t, err)
		}
		root, _ = fenced(t)
		accepted(t, Flatten(root, bytes.NewReader(data)))
	})
}

const blockSize = 512

// withChecksums mends the headers of a tar stream, or no change to one would get past archive/tar.
func withChecksums(stream []byte) []byte {
	stream = slices.Clone(stream)
	for block := range slices.Chunk(stream, blockSize) {
		if len(block) < blockSize || string(block[257:262]) != "ustar" {
			continue
		}
		field, sum := block[148:156], 0
		copy(field, "        ")
		for _, b := range block {
			sum += int(b)
		}
		copy(field, fmt.Sprintf("%06o\x00", sum))
	}
	return stream
}

// FuzzStack makes layers of a few names, so that their entries keep running into each other.
func FuzzStack(f *testing.F) {
	f.Add([]byte("\x01\x01\x00\x00\x09\x00\x07\x00\x00\x00\x21\x00")) // a/, a/a; then a/.wh.a
	f.Add([]byte("\x02\x01\x3b\x00\x11\x00\x03\x02\x11"))             // a -> ../neighbour, a/b, b = a/b
	f.Fuzz(func(t *testing.T, script []byte) {
		confine(t)
		layers := scriptedLayers(script[:min(len(script), 60)])
		flat, _ := fenced(t)
		for _, entries := range layers {
			apart, _ := fenced(t)
			_, err := Unpack(apart, archive(t, entries...))
			flatErr := Flatten(flat, archive(t, entries...))
			if accepted(t, flatErr); !accepted(t, err) {
				return
			}
			must(t, flatErr)
		}
		if !slices.ContainsFunc(layers[1:], mayUncover) {
			equal(t, contents(treetest.Read(t, flat)), contents(overlaid(t, layers...)))
		}
	})
}

// mayUncover reports whether a folder may replace a whiteout or a file of its own layer, which is
// where an overlay follows containerd and a flat tree does not.
func mayUncover(entries []entry) bool {
	taken := map[string]bool{}
	for _, e := range entries {
		if name := path.Base(path.Clean(e.Name)); e.Typeflag != tar.TypeDir {
			taken[strings.TrimPrefix(name, whiteoutPrefix)] = true
		} else if taken[name] {
			return true
		}
	}
	return false
}

// scriptedLayers reads three bytes for each entry: its kind, its name and its target.
func scriptedLayers(script []byte) [][]entry {
	steps := [8]string{"", "a", "b", "..", whiteoutPrefix + "a", whiteoutPrefix + "b", opaqueMarker, "neighbour"}
	name := func(b byte) string { return strings.Trim(steps[b&7]+"/"+steps[b>>3&7]+"/"+steps[b>>6], "/") }
	layers := [][]entry{nil}
	for i := 0; i+2 < len(script); i += 3 {
		at, target := "./"+name(script[i+1])+"/.", "./"+name(script[i+2])
		kinds := []entry{
			file(at, fmt.Sprint(i)), dir(at, 0o755), symlink(at, target), hardlink(at, target), symlink(at, target[1:]),
			{Typeflag: tar.TypeFifo, Name: at}, file(at, ""),
		}
		if kind := int(script[i]) % (len(kinds) + 1); kind < len(kinds) {
			layers[len(layers)-1] = append(layers[len(layers)-1], kinds[kind])
		} else {
			layers = append(layers, nil)
		}
	}
	return layers
}

func FuzzDecompress(f *testing.F) {
	text := []byte(strings.Repeat("some text, ", 20))
	f.Add(gzipped(text))
	f.Add(zstded(text))
	f.Add([]byte("BZh91AY&SY"))
	f.Add(text)
	f.Fuzz(func(t *testing.T, blob []byte) {
		plain, err := Decompress(bytes.NewReader(blob))
		if !accepted(t, err) {
			return
		}
		defer plain.Close()
		got, err := io.ReadAll(io.LimitReader(plain, 4<<20))
		if accepted(t, err) && compression(blob) == "" && !bytes.Equal(got, blob) {
			t.Errorf("a plain stream becomes %q", got)
		}
	})
}
