package layer

import (
	"archive/tar"
	"errors"
	"fmt"
	"io"
	"maps"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// Notes are what an unpacked layer cannot settle without knowing the layers below it.
// Each is a list of folders, as absolute paths inside the layer.
type Notes struct {
	Implicit  []string `json:"implicit,omitempty"`  // have content, but no entry of their own
	Whiteouts []string `json:"whiteouts,omitempty"` // hold a whiteout
}

// Unpack writes a tar stream into the empty folder dir as an overlayfs layer. The result does
// not depend on the layers below, so it serves every image and position; see [Reconcile].
func Unpack(dir string, stream io.Reader) (Notes, error) {
	u := &unpacker{mode: overlay}
	err := u.run(dir, stream)
	return Notes{slices.Sorted(maps.Keys(u.implicit)), slices.Sorted(maps.Keys(u.whiteouts))}, err
}

// Flatten applies a tar stream to the plain folder dir, which holds the layers below it.
// It gives the tree that an overlay of them all would show, so a path never leads through a
// lower layer's symbolic link. But what a layer deletes stays deleted if it then makes a folder there.
func Flatten(dir string, stream io.Reader) error {
	return (&unpacker{mode: flat}).run(dir, stream)
}

type mode int

const (
	overlay mode = iota // whiteouts become overlayfs's
	flat                // whiteouts delete
)

type unpacker struct {
	mode      mode
	tree      *tree
	source    *recordingReader
	archive   *tar.Reader
	buf       *[chunkSize]byte
	sparse    int64 // bytes of such files so far
	implicit  map[string]bool
	whiteouts map[string]bool
	written   map[string]bool // in flat mode, this layer's entries and their parents
}

func (u *unpacker) run(dir string, stream io.Reader) (err error) {
	u.implicit, u.whiteouts, u.written = map[string]bool{}, map[string]bool{}, map[string]bool{}
	if u.tree, err = openTree(dir); err != nil {
		return err
	}
	u.tree.created = func(p string) { u.implicit[p] = true }
	if u.mode == flat {
		u.tree.passed = u.markWritten // as an overlay layer has them, even if ".." leads out again
	}
	u.tree.isLower = func(p string) bool { return u.mode == flat && !u.written[p] }
	defer func() { err = errors.Join(err, u.tree.close()) }()
	u.source = &recordingReader{r: stream}
	u.archive = tar.NewReader(u.source)
	u.buf = chunks.Get().(*[chunkSize]byte)
	defer chunks.Put(u.buf)

	for {
		h, err := u.archive.Next()
		if err == io.EOF {
			return nil
		}
		if err != nil {
			return u.damaged(err)
		}
		if err := u.entry(h); err != nil {
			if u.source.err != nil {
				return u.source.err
			}
			return classify(fmt.Errorf("unpack %q: %w", h.Name, err))
		}
	}
}

func (u *unpacker) damaged(err error) error {
	return u.source.blame(fmt.Errorf("the tar stream is damaged: %w", err))
}

// classify marks the errors that the stream is to blame for.
func classify(err error) error {
	switch errno, _ := errors.AsType[unix.Errno](err); errno {
	case unix.ENOTDIR, unix.ELOOP, unix.ENAMETOOLONG, unix.EINVAL, unix.ERANGE, unix.E2BIG, unix.EMLINK:
		return errkind.Invalid.Mark(err)
	}
	return err
}

const typeGNUVolumeLabel = 'V'

func (u *unpacker) entry(h *tar.Header) error {
	parent, name := path.Split(path.Clean("/" + h.Name))
	// The root's own entry is ignored, as other runtimes do. It often has the mode 0700 of a
	// builder's temporary folder, which would lock every other user out.
	if name == "" || h.Typeflag == tar.TypeXGlobalHeader || h.Typeflag == typeGNUVolumeLabel {
		return nil
	}
	hides := strings.HasPrefix(name, whiteoutPrefix)
	dir, err := u.tree.enter(parent)
	switch {
	case hides && errors.Is(err, unix.ENOTDIR):
		return nil // when a folder becomes a file, umoci also deletes what was in it
	case err != nil:
		return err
	case hides:
		return u.whiteout(dir, name)
	}
	if u.mode == flat {
		u.markWritten(path.Join(dir.path, name))
	}
	attrs, err := headerAttributes(h)
	if err != nil {
		return err
	}
	// A flat tree must be the very one that was packed. A hard link has no attributes of its own.
	attrs.dropsInherited = u.mode == flat && h.Typeflag != tar.TypeLink && h.Typeflag != tar.TypeSymlink && hasDefaultACL(dir.fd)
	switch h.Typeflag {
	case tar.TypeReg, tar.TypeCont, tar.TypeGNUSparse:
		return u.file(dir, name, h, attrs)
	case tar.TypeDir:
		err = u.folder(dir, name)
	case tar.TypeSymlink:
		err = u.symlink(dir, name, h.Linkname)
	case tar.TypeLink:
		err = u.hardLink(dir, name, h.Linkname)
	case tar.TypeChar, tar.TypeBlock, tar.TypeFifo:
		err = u.node(dir, name, h)
	default:
		err = errkind.Invalid.Errorf("entry type %q is unknown", h.Typeflag)
	}
	if err != nil {
		return err
	}
	return attrs.apply(dir.fd, name)
}

// create calls build, which makes name in dir. A later entry replaces an earlier one, and never
// writes through it.
func (u *unpacker) create(dir *folder, name string, build func() error) error {
	if err := build(); !errors.Is(err, unix.EEXIST) {
		return err
	}
	if err := u.tree.remove(dir, name); err != nil {
		return err
	}
	return build()
}

func (u *unpacker) folder(dir *folder, name string) error {
	delete(u.implicit, path.Join(dir.path, name))
	// One that replaces a whiteout or a file of its own layer is not made opaque: containerd's is not.
	return u.create(dir, name, func() error {
		err := unix.Mkdirat(dir.fd, name, 0o755)
		if err == unix.EEXIST && kindAt(dir.fd, name) == unix.S_IFDIR {
			return nil
		}
		return err
	})
}

func (u *unpacker) file(dir *folder, name string, h *tar.Header, attrs attributes) error {
	var fd int
	err := u.create(dir, name, func() (err error) {
		fd, err = unix.Openat(dir.fd, name, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL|unix.O_CLOEXEC, attrs.mode&0o777)
		return err
	})
	if err != nil {
		return err
	}
	err = u.content(fd, h)
	if err == nil {
		err = attrs.apply(dir.fd, name)
	}
	return errors.Join(err, unix.Close(fd))
}

func (u *unpacker) node(dir *folder, name string, h *tar.Header) error {
	kind, device := uint32(unix.S_IFIFO), uint64(0)
	if h.Typeflag != tar.TypeFifo {
		// The kernel keeps 12 and 20 bits, and would make another device of the rest.
		if h.Devmajor < 0 || h.Devmajor >= 1<<12 || h.Devminor < 0 || h.Devminor >= 1<<20 {
			return errkind.Invalid.Errorf("device number %d:%d is out of range", h.Devmajor, h.Devminor)
		}
		kind, device = unix.S_IFCHR, unix.Mkdev(uint32(h.Devmajor), uint32(h.Devminor))
		if h.Typeflag == tar.TypeBlock {
			kind = unix.S_IFBLK
		}
	}
	return u.create(dir, name, func() error { return unix.Mknodat(dir.fd, name, kind, int(device)) })
}

func (u *unpacker) symlink(dir *folder, name, target string) error {
	if target == "" {
		return errkind.Invalid.Errorf("the symbolic link has no target")
	}
	return u.create(dir, name, func() error { return unix.Symlinkat(target, dir.fd, name) })
}

func (u *unpacker) hardLink(dir *folder, name, target string) error {
	parent, base := path.Split(path.Clean("/" + target))
	from, err := u.tree.resolve(parent, false)
	if err != nil && !errors.Is(err, unix.ENOENT) {
		return err
	}
	var kind uint32
	if err == nil {
		defer from.close()
		kind = kindAt(from.fd, base)
	}
	switch {
	case kind == 0 || isWhiteout(from.fd, base):
		return errkind.Invalid.Errorf("hard link target %q is not in the layer", target)
	case kind == unix.S_IFDIR:
		return errkind.Invalid.Errorf("hard link target %q is a folder", target)
	case strings.HasPrefix(from.path+"/", path.Join(dir.path, name)+"/"):
		return errkind.Invalid.Errorf("hard link target %q is in the folder that the link replaces", target)
	case from.path == dir.path && base == name:
		return nil // GNU tar writes a file that was named twice as a link to itself
	}
	return u.create(dir, name, func() error { return unix.Linkat(from.fd, base, dir.fd, name, 0) })
}
