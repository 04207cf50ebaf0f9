package layer

import (
	"archive/tar"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// Pack writes what is in dir as a layer's tar stream, in the order of the names, with owners,
// modes, times, hard links and extended attributes. Sockets are left out.
func Pack(w io.Writer, dir string) error {
	p := packer{archive: tar.NewWriter(w), linked: map[inode]string{}}
	if err := p.children(dir, ""); err != nil {
		return err
	}
	return p.archive.Close()
}

type inode struct{ device, number uint64 }

type packer struct {
	archive *tar.Writer
	linked  map[inode]string // the first name of each file that has several
}

func (p *packer) children(dir, prefix string) error {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		file, name := filepath.Join(dir, entry.Name()), path.Join(prefix, entry.Name())
		if entry.Type() == fs.ModeSocket {
			continue
		}
		if err := p.entry(file, name); err != nil {
			return fmt.Errorf("pack %q: %w", name, err)
		}
		if entry.IsDir() {
			if err := p.children(file, name); err != nil {
				return err
			}
		}
	}
	return nil
}

func (p *packer) entry(file, name string) error {
	if strings.HasPrefix(path.Base(name), whiteoutPrefix) {
		return errkind.Invalid.Errorf("a layer cannot hold a name that starts with %s", whiteoutPrefix)
	}
	h, err := p.header(file, name)
	if err != nil {
		return err
	}
	if err := p.archive.WriteHeader(h); err != nil || h.Size == 0 {
		return err
	}
	f, err := os.OpenFile(file, os.O_RDONLY|unix.O_NOFOLLOW, 0)
	if err != nil {
		return err
	}
	defer f.Close()
	_, err = io.CopyN(p.archive, f, h.Size)
	return err
}

func (p *packer) header(file, name string) (*tar.Header, error) {
	info, err := os.Lstat(file)
	if err != nil {
		return nil, err
	}
	attrs, err := readAttributes(file)
	if err != nil {
		return nil, err
	}
	h := &tar.Header{
		Format: tar.FormatPAX, Name: name, ModTime: info.ModTime(), PAXRecords: map[string]string{},
		Mode: int64(attrs.mode), Uid: int(attrs.uid), Gid: int(attrs.gid),
	}
	for key, value := range attrs.xattrs {
		if key != "security.selinux" { // a label belongs to the host
			h.PAXRecords[paxXattr+key] = value
		}
	}
	st := info.Sys().(*syscall.Stat_t)
	if id := (inode{st.Dev, st.Ino}); !info.IsDir() && st.Nlink > 1 {
		if first, ok := p.linked[id]; ok {
			h.Typeflag, h.Linkname = tar.TypeLink, first
			return h, nil
		}
		p.linked[id] = name
	}
	switch st.Mode & unix.S_IFMT {
	case unix.S_IFREG:
		h.Typeflag, h.Size = tar.TypeReg, info.Size()
	case unix.S_IFDIR:
		h.Typeflag, h.Name = tar.TypeDir, name+"/"
	case unix.S_IFLNK:
		h.Typeflag = tar.TypeSymlink
		h.Linkname, err = os.Readlink(file)
	case unix.S_IFIFO:
		h.Typeflag = tar.TypeFifo
	case unix.S_IFCHR:
		h.Typeflag = tar.TypeChar
	case unix.S_IFBLK:
		h.Typeflag = tar.TypeBlock
	}
	h.Devmajor, h.Devminor = int64(unix.Major(st.Rdev)), int64(unix.Minor(st.Rdev))
	return h, err
}
