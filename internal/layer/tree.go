package layer

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/inroot"
)

const (
	folderFlags = unix.O_RDONLY | unix.O_DIRECTORY | unix.O_CLOEXEC
	maxSymlinks = 255
)

// A folder is an open directory of a tree.
type folder struct {
	fd   int
	path string // absolute inside the tree, with no symbolic link
}

func (f *folder) open(name string) (*folder, error) {
	fd, err := unix.Openat(f.fd, name, folderFlags|unix.O_NOFOLLOW, 0)
	if err != nil {
		return nil, err
	}
	return &folder{fd, path.Join(f.path, name)}, nil
}

func (f *folder) close() { _ = unix.Close(f.fd) }

// A tree resolves the names of an archive inside one root. Entries mostly follow their
// siblings, so it keeps the last folder open.
type tree struct {
	root    int
	created func(path string)      // told of each folder that is made only to hold something
	passed  func(path string)      // told of each folder on the way to an entry, if that way has a link
	isLower func(path string) bool // reports a file of an earlier layer, which such a folder replaces

	current *folder
	name    string          // what current was asked for as; empty once that may lead elsewhere
	times   []unix.Timespec // current's, to be put back when it is left
}

func openTree(dir string) (*tree, error) {
	root, err := unix.Open(dir, folderFlags, 0)
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: dir, Err: err}
	}
	return &tree{root: root, created: func(string) {}, passed: func(string) {}, isLower: func(string) bool { return false }}, nil
}

func (t *tree) close() error { return errors.Join(t.leave(), unix.Close(t.root)) }

// enter returns the folder called name, and makes it if need be. It is valid until the next call.
// Changes to its content leave its times alone.
func (t *tree) enter(name string) (*folder, error) {
	if name == t.name {
		return t.current, nil
	}
	if err := t.leave(); err != nil {
		return nil, err
	}
	dir, err := t.resolve(name, true)
	if err != nil {
		return nil, err
	}
	var st unix.Stat_t
	if err := unix.Fstat(dir.fd, &st); err != nil {
		dir.close()
		return nil, err
	}
	t.current, t.name, t.times = dir, name, []unix.Timespec{st.Atim, st.Mtim}
	return dir, nil
}

func (t *tree) leave() error {
	dir := t.current
	if dir == nil {
		return nil
	}
	defer dir.close()
	t.current, t.name = nil, ""
	return unix.UtimesNanoAt(dir.fd, ".", t.times, 0)
}

// remove deletes name from dir, with all that is below it.
func (t *tree) remove(dir *folder, name string) error {
	t.name = ""
	return os.RemoveAll(procPath(dir.fd, name))
}

// resolve opens the folder called name, a clean absolute path.
func (t *tree) resolve(name string, create bool) (*folder, error) {
	dir, err := t.openPlain(name)
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ELOOP) || errors.Is(err, unix.ENOTDIR) {
		return t.walk(name, create)
	}
	return dir, err
}

// openPlain opens a path that has no symbolic link in it.
func (t *tree) openPlain(name string) (*folder, error) {
	fd, err := unix.Openat2(t.root, name, &unix.OpenHow{
		Flags:   folderFlags,
		Resolve: unix.RESOLVE_IN_ROOT | unix.RESOLVE_NO_SYMLINKS,
	})
	if err != nil {
		return nil, err
	}
	return &folder{fd, path.Clean(name)}, nil
}

// walk resolves name step by step. The kernel would follow its links, but would neither make
// what they point to nor say where they led.
func (t *tree) walk(name string, create bool) (*folder, error) {
	at, links := "/", 0
	for rest := name; rest != ""; {
		var step string
		step, rest, _ = strings.Cut(rest, "/")
		if step == "" || step == "." || step == ".." {
			at = path.Join(at, step)
			continue
		}
		target, err := t.step(at, step, create)
		if err != nil {
			return nil, err
		}
		if target == "" {
			if at = path.Join(at, step); create {
				t.passed(at)
			}
			continue
		}
		if links++; links > maxSymlinks {
			return nil, unix.ELOOP
		}
		if path.IsAbs(target) {
			at = "/"
		}
		rest = target + "/" + rest
	}
	return t.openPlain(at)
}

// step returns the target of name in parent if it is a link, and nothing if it is a folder.
func (t *tree) step(parent, name string, create bool) (target string, err error) {
	dir, err := t.openPlain(parent)
	if err != nil {
		return "", err
	}
	defer dir.close()
	whole := path.Join(parent, name)
	switch kind := kindAt(dir.fd, name); {
	case kind == unix.S_IFDIR:
		return "", nil
	case create && (kind == 0 || isWhiteout(dir.fd, name) || t.isLower(whole)):
		t.created(whole)
		return "", keepTimes(dir.fd, func() error { return makeImplicit(dir.fd, name) })
	case kind == 0:
		return "", unix.ENOENT
	case kind == unix.S_IFLNK:
		return os.Readlink(procPath(dir.fd, name))
	}
	return "", fmt.Errorf("%q is %w", whole, unix.ENOTDIR)
}

// makeImplicit makes a folder that has no entry. One that replaces a whiteout goes on hiding
// the lower layers.
func makeImplicit(dirfd int, name string) error {
	overWhiteout := isWhiteout(dirfd, name)
	if err := unix.Unlinkat(dirfd, name, 0); err != nil && err != unix.ENOENT {
		return err
	}
	if err := unix.Mkdirat(dirfd, name, 0o755); err != nil {
		return err
	}
	if overWhiteout {
		if err := makeOpaque(dirfd, name); err != nil {
			return err
		}
	}
	return unix.Fchmodat(dirfd, name, 0o755, 0) // whatever the umask
}

// keepTimes runs change, and then puts back the times of the folder dirfd.
func keepTimes(dirfd int, change func() error) error {
	var st unix.Stat_t
	if err := unix.Fstat(dirfd, &st); err != nil {
		return err
	}
	if err := change(); err != nil {
		return err
	}
	return unix.UtimesNanoAt(dirfd, ".", []unix.Timespec{st.Atim, st.Mtim}, 0)
}

// kindAt returns the S_IFMT bits of name in dirfd, or 0 if there is no such file.
func kindAt(dirfd int, name string) uint32 {
	var st unix.Stat_t
	if unix.Fstatat(dirfd, name, &st, unix.AT_SYMLINK_NOFOLLOW) != nil {
		return 0
	}
	return st.Mode & unix.S_IFMT
}

// procPath names a file for the calls that take no directory descriptor.
func procPath(dirfd int, name string) string {
	return inroot.FDPath(dirfd) + "/" + name
}
