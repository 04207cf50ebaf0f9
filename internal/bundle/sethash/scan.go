package sethash

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"hash"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/xattr"
)

// Ignored reports whether the digest leaves out the resource at a path from the bundle's top.
func Ignored(name string) bool {
	top, _, _ := strings.Cut(name, "/")
	return top == "signatures" || top == "runtime.json"
}

// Scan reads the whole bundle in top, on all cores.
func Scan(top string) (Listing, error) {
	s := scanner{top: top}
	if err := s.walk("."); err != nil {
		return nil, err
	}
	return s.read()
}

// scanner first finds the resources, and then reads them.
type scanner struct {
	top   string
	found []entry
}

type entry struct {
	path string
	stat unix.Stat_t
}

func (e *entry) isLinked() bool { return e.stat.Nlink > 1 && e.stat.Mode&unix.S_IFMT != unix.S_IFDIR }

// visit finds the resource at name, which is base in the folder dir, and all below it.
func (s *scanner) visit(dir int, base, name string) error {
	e := entry{path: name}
	if err := unix.Fstatat(dir, base, &e.stat, unix.AT_SYMLINK_NOFOLLOW); err != nil {
		return &fs.PathError{Op: "stat", Path: filepath.Join(s.top, name), Err: err}
	}
	s.found = append(s.found, e)
	if e.stat.Mode&unix.S_IFMT == unix.S_IFDIR {
		return s.walk(name)
	}
	return nil
}

func (s *scanner) walk(name string) error {
	folder, err := os.OpenFile(filepath.Join(s.top, name), os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return err
	}
	defer folder.Close()
	names, err := folder.Readdirnames(0)
	for i := 0; err == nil && i < len(names); i++ {
		if child := path.Join(name, names[i]); !Ignored(child) {
			err = s.visit(int(folder.Fd()), names[i], child)
		}
	}
	return err
}

func (s *scanner) read() (Listing, error) {
	slices.SortFunc(s.found, func(a, b entry) int { return strings.Compare(a.path, b.path) })
	type inode struct{ device, number uint64 }
	firstNames, linkedTo := map[inode]string{}, make([]string, len(s.found))
	for i := range s.found {
		if e := &s.found[i]; e.isLinked() {
			id := inode{e.stat.Dev, e.stat.Ino}
			if linkedTo[i] = firstNames[id]; linkedTo[i] == "" {
				firstNames[id] = e.path
			}
		}
	}
	listing := make(Listing, len(s.found))
	var next atomic.Int64
	var workers errgroup.Group
	for range min(runtime.GOMAXPROCS(0), len(listing)) {
		workers.Go(func() (err error) {
			r := reader{top: s.top, hash: sha256.New(), buffer: make([]byte, 64<<10)}
			for i := next.Add(1) - 1; int(i) < len(listing) && err == nil; i = next.Add(1) - 1 {
				listing[i], err = r.describe(&s.found[i], linkedTo[i])
			}
			return err
		})
	}
	return listing, workers.Wait()
}

// reader is one core's means of reading resources.
type reader struct {
	top    string
	hash   hash.Hash
	buffer []byte
}

func (r *reader) describe(e *entry, linkedTo string) (_ line, err error) {
	name := filepath.Join(r.top, e.path)
	res := resource{path: e.path, mode: e.stat.Mode &^ unix.S_IFMT, uid: e.stat.Uid, gid: e.stat.Gid, detail: "-"}
	if res.xattrs, err = xattr.Read(name); err != nil {
		return nil, err
	}
	delete(res.xattrs, "security.selinux") // each host gives its own
	numbers := func() string { return fmt.Sprintf("%d:%d", unix.Major(e.stat.Rdev), unix.Minor(e.stat.Rdev)) }
	switch format := e.stat.Mode & unix.S_IFMT; {
	case linkedTo != "":
		res.kind, res.detail = hardLink, linkedTo
	case format == unix.S_IFREG:
		res.kind = file
		res.detail, err = r.content(name)
	case format == unix.S_IFLNK:
		res.kind = symlink
		res.detail, err = os.Readlink(name)
	case format == unix.S_IFCHR:
		res.kind, res.detail = char, numbers()
	case format == unix.S_IFBLK:
		res.kind, res.detail = block, numbers()
	case format == unix.S_IFDIR:
		res.kind = dir
	case format == unix.S_IFIFO:
		res.kind = fifo
	default:
		res.kind = socket
	}
	return res.line(), err
}

func (r *reader) content(name string) (string, error) {
	fd, err := unix.Open(name, unix.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return "", &fs.PathError{Op: "open", Path: name, Err: err}
	}
	defer unix.Close(fd)
	r.hash.Reset()
	for {
		n, err := unix.Read(fd, r.buffer)
		if err != nil {
			return "", &fs.PathError{Op: "read", Path: name, Err: err}
		}
		if n == 0 {
			return hex.EncodeToString(r.hash.Sum(nil)), nil
		}
		r.hash.Write(r.buffer[:n])
	}
}
