package sethash

import (
	"errors"
	"fmt"
	"os"
	"path"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/inroot"
)

// Restore gives the bundle in top what the listing has and an image's layers cannot carry:
// sockets, hard links between layers, and attributes of the trusted namespace. The listing may be
// a stranger's: no path follows a link or leaves top, which nobody else may change meanwhile.
func (l Listing) Restore(top *os.File) error {
	for _, line := range l {
		r, err := line.resource()
		if err == nil && !Ignored(path.Join("/", r.path)[1:]) {
			err = r.restore(top)
		}
		if err != nil {
			return fmt.Errorf("restore %q: %w", r.path, err)
		}
	}
	return nil
}

func (r *resource) restore(top *os.File) error {
	lost := map[string]string{}
	for name, value := range r.xattrs {
		if r.kind == socket || strings.HasPrefix(name, "trusted.") {
			lost[name] = value
		}
	}
	if r.kind != socket && r.kind != hardLink && len(lost) == 0 {
		return nil
	}
	name, release, err := pin(top, r.path)
	if err != nil {
		return err
	}
	defer release()
	switch r.kind {
	case hardLink:
		return r.link(top, name)
	case socket:
		if err := unix.Mknod(name, unix.S_IFSOCK, 0); err != nil {
			return err
		}
		_ = unix.Lremovexattr(name, "system.posix_acl_access") // one inherited from its folder; mostly there is none
		err = errors.Join(unix.Lchown(name, int(r.uid), int(r.gid)), unix.Chmod(name, r.mode))
	}
	for key, value := range lost {
		err = errors.Join(err, unix.Lsetxattr(name, key, []byte(value), 0))
	}
	return err
}

func (r *resource) link(top *os.File, name string) error {
	first, release, err := pin(top, r.detail)
	if err != nil {
		return err
	}
	defer release()
	if err := unix.Unlink(name); err != nil && !errors.Is(err, unix.ENOENT) {
		return err
	}
	return unix.Link(first, name) // which does not follow a symbolic link
}

// pin returns a path that leads to name through a descriptor of its folder.
func pin(top *os.File, name string) (pinned string, release func(), err error) {
	dir, base := path.Split(path.Join("/", name))
	folder, err := inroot.OpenHow(top, dir, unix.O_PATH|unix.O_DIRECTORY, unix.RESOLVE_NO_SYMLINKS)
	if err != nil {
		return "", nil, err
	}
	return inroot.Path(folder) + "/" + base, func() { _ = folder.Close() }, nil
}
