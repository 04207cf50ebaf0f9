// Package overlay makes overlayfs mounts that are attached nowhere.
//
// No mount ever shows in the caller's mount table, and the last close of its descriptor undoes
// it. Layers are named to the kernel through descriptors, so no path needs escaping, and none of
// the host's shows inside a container.
package overlay

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/inroot"
)

// maxValue is the longest string that fsconfig takes.
const maxValue = 255

// Spec describes a mount. Its folders are short, plain paths relative to Base.
type Spec struct {
	Base        string
	Lower       []string // highest first; at least two if there is no Upper
	Upper, Work string   // empty for a read-only mount
	SubPath     string   // the part of the tree to return, if not all
	UserNS      *os.File // maps the owners of Lower; Upper is given to the namespace's root
	Label       string   // SELinux context
}

// Mount returns the detached mount.
func Mount(spec Spec) (*os.File, error) {
	return mount(spec, appendsLayers())
}

func mount(spec Spec, appends bool) (*os.File, error) {
	if strings.ContainsAny(spec.Label, "\"\x00\n") {
		return nil, errkind.Invalid.Errorf("SELinux label %q is malformed", spec.Label)
	}
	fd, err := -1, errNeedsNamespace
	if spec.UserNS == nil && spec.SubPath == "" {
		fd, err = mountDirectly(spec, appends)
	}
	if err == errNeedsNamespace { //nolint:errorlint // it is never wrapped
		fd, err = mountInNamespace(spec)
	}
	if err != nil {
		return nil, explain(spec, err)
	}
	return os.NewFile(uintptr(fd), "overlay"), nil
}

var errNeedsNamespace = errors.New("the layers do not fit in one option")

// appendsLayers reports whether the kernel has "lowerdir+" (6.8). It then looks the path up at
// once. Older ones refuse the key, or accept anything until the mount is made.
var appendsLayers = sync.OnceValue(func() bool {
	context, err := unix.Fsopen("overlay", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return false
	}
	defer closeFD(context)
	return unix.FsconfigSetString(context, "lowerdir+", "/proc/self/fd/none") == unix.ENOENT
})

type option struct{ key, value string }

// options returns all but the lower layers. base is a descriptor of spec.Base.
func (spec Spec) options(base int) []option {
	// With an index, which some distributions turn on, a layer cannot serve two mounts freely.
	options := []option{{"index", "off"}}
	if spec.Upper != "" {
		// Unless it is volatile, each unmount flushes the whole file system. What a container
		// wrote does not outlive a reboot anyway.
		options = append(options, option{"upperdir", inroot.FDPath(base) + "/" + spec.Upper},
			option{"workdir", inroot.FDPath(base) + "/" + spec.Work}, option{"volatile", ""})
	}
	if spec.Label != "" {
		options = append(options, option{"context", spec.Label})
	}
	return options
}

func mountDirectly(spec Spec, appends bool) (int, error) {
	var open descriptors
	defer open.close()
	base, err := open.folder(unix.AT_FDCWD, spec.Base)
	if err != nil {
		return -1, err
	}
	options := append(spec.options(base), option{"source", "overlay"})
	if appends {
		for _, lower := range spec.Lower {
			options = append(options, option{"lowerdir+", inroot.FDPath(base) + "/" + lower})
		}
		return create(options, spec.Upper == "")
	}
	lowers, err := open.list(base, spec.Lower, "/proc/self/fd/")
	if err != nil {
		return -1, err
	}
	if len(lowers) > maxValue {
		return -1, errNeedsNamespace
	}
	return create(append(options, option{"lowerdir", lowers}), spec.Upper == "")
}

func create(options []option, readOnly bool) (int, error) {
	context, err := unix.Fsopen("overlay", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return -1, err
	}
	defer closeFD(context)
	for _, o := range options {
		if o.value == "" {
			err = unix.FsconfigSetFlag(context, o.key)
		} else {
			err = unix.FsconfigSetString(context, o.key, o.value)
		}
		if err != nil {
			return -1, fmt.Errorf("option %s: %w", o.key, err)
		}
	}
	if err := unix.FsconfigCreate(context); err != nil {
		return -1, err
	}
	attributes := 0
	if readOnly {
		attributes = unix.MOUNT_ATTR_RDONLY
	}
	return unix.Fsmount(context, unix.FSMOUNT_CLOEXEC, attributes)
}

// explain names the usual causes, for which the kernel gives only a number.
func explain(spec Spec, err error) error {
	var st unix.Statfs_t
	switch {
	case errors.Is(err, unix.ENODEV):
		return errkind.Unsupported.Errorf("mount overlay: the kernel has no overlay file system")
	case errors.Is(err, unix.EINVAL) && unix.Statfs(spec.Base, &st) == nil && st.Type == unix.OVERLAYFS_SUPER_MAGIC:
		return errkind.Unsupported.Errorf("mount overlay: %s is itself on an overlay; put it on a volume", spec.Base)
	}
	return fmt.Errorf("mount overlay: %w", err)
}

// descriptors are closed together.
type descriptors []int

func (d *descriptors) folder(dirfd int, path string) (int, error) {
	fd, err := unix.Openat(dirfd, path, unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return -1, &fs.PathError{Op: "open", Path: path, Err: err}
	}
	*d = append(*d, fd)
	return fd, nil
}

// list opens the folders, and returns their descriptors, each behind prefix, joined by colons.
func (d *descriptors) list(dirfd int, paths []string, prefix string) (string, error) {
	names := make([]string, len(paths))
	for i, path := range paths {
		fd, err := d.folder(dirfd, path)
		if err != nil {
			return "", err
		}
		names[i] = prefix + strconv.Itoa(fd)
	}
	return strings.Join(names, ":"), nil
}

func (d *descriptors) close() {
	for _, fd := range *d {
		closeFD(fd)
	}
}

func closeFD(fd int) { _ = unix.Close(fd) }
