package cgroup

import (
	"cmp"
	"path"
	"strings"

	"github.com/cri-oci/cri-oci/internal/cgroup/internal/systemd"
	"github.com/cri-oci/cri-oci/internal/errkind"
)

// Driver says who makes a group: this package, or systemd.
type Driver string

// The drivers. The zero Driver means Cgroupfs.
const (
	Cgroupfs Driver = "cgroupfs"
	Systemd  Driver = "systemd"
)

// Where a group goes whose path names no place.
const (
	defaultParent = "/cri-oci"
	defaultSlice  = "system.slice"
	scopePrefix   = "cri-oci"
)

// DefaultDriver returns Systemd on a host that systemd runs, else Cgroupfs.
func DefaultDriver() Driver {
	if systemd.Running() {
		return Systemd
	}
	return Cgroupfs
}

// Path returns the cgroupsPath of the group called id below parent. The parent
// is written as a kubelet writes it: a directory, which for systemd ends in the
// name of a slice. An empty parent means the driver's default.
func (d Driver) Path(parent, id string) string {
	if d != Systemd && parent == "" {
		return "/" + scopePrefix + "-" + id // with no parent to make and remove in each hierarchy
	}
	if d != Systemd {
		// Not path.Join: Host.Group must see a ".." to refuse it.
		return strings.TrimSuffix(parent, "/") + "/" + id
	}
	return sliceOf(parent) + ":" + scopePrefix + ":" + id
}

func sliceOf(parent string) string {
	switch parent {
	case "":
		return defaultSlice
	case "/":
		return systemd.RootSlice
	}
	return path.Base(parent)
}

// Group names the group at an OCI cgroupsPath, whether it exists or not.
//
// For Cgroupfs the path is a directory, and a relative one lies below /cri-oci.
// For Systemd it is "slice:prefix:name", which is the unit prefix-name.scope.
func (h *Host) Group(driver Driver, cgroupsPath string) (*Group, error) {
	if driver != Systemd {
		dir, err := cleanDir(cgroupsPath)
		if err != nil {
			return nil, err
		}
		if dir == "/" {
			return nil, errkind.Invalid.Errorf("cgroup path %q is the root, which no container can have to itself", cgroupsPath)
		}
		return &Group{host: h, path: dir}, nil
	}
	parts := strings.Split(cgroupsPath, ":")
	if len(parts) != 3 || parts[2] == "" {
		return nil, errkind.Invalid.Errorf("cgroup path %q is not of the form slice:prefix:name, which the systemd driver needs", cgroupsPath)
	}
	slice := cmp.Or(parts[0], defaultSlice)
	dir, err := systemd.SliceDir(slice)
	if err != nil {
		return nil, err
	}
	scope, err := systemd.ScopeName(parts[1], parts[2])
	if err != nil {
		return nil, err
	}
	return &Group{host: h, path: path.Join(dir, scope), unit: scope, slice: slice}, nil
}

// Parent names a pod's group, written as for [Driver.Path], to measure or
// update it. It belongs to the kubelet: Kill and Destroy leave it alone. An
// empty parent is shared by many pods and so is errkind.NotFound.
func (h *Host) Parent(driver Driver, parent string) (*Group, error) {
	if parent == "" {
		return nil, errkind.NotFound.Errorf("the pod has no cgroup parent")
	}
	g := &Group{host: h}
	g.foreign.Store(true)
	var err error
	if driver == Systemd {
		g.unit = sliceOf(parent)
		g.path, err = systemd.SliceDir(g.unit)
	} else {
		g.path, err = cleanDir(parent)
	}
	if err != nil {
		return nil, err
	}
	return g, nil
}

// Limits on a path, in bytes: NAME_MAX, and PATH_MAX less room for a mount
// point and a file name.
const (
	maxName = 255
	maxPath = 3072
)

func cleanDir(dir string) (string, error) {
	switch {
	case dir == "":
		return "", errkind.Invalid.Errorf("the cgroup path is empty")
	case len(dir) > maxPath:
		return "", errkind.Invalid.Errorf("the cgroup path is longer than %d bytes", maxPath)
	case strings.ContainsAny(dir, "\n\x00"):
		return "", errkind.Invalid.Errorf("cgroup path %q holds a newline or a NUL", dir)
	}
	for name := range strings.SplitSeq(dir, "/") {
		if name == ".." {
			return "", errkind.Invalid.Errorf(`cgroup path %q holds ".."`, dir)
		}
		if len(name) > maxName {
			return "", errkind.Invalid.Errorf("cgroup path %q holds a name longer than %d bytes", dir, maxName)
		}
	}
	if !path.IsAbs(dir) {
		if dir = path.Clean(dir); dir == "." {
			return "", errkind.Invalid.Errorf(`cgroup path "." names no group`)
		}
		dir = defaultParent + "/" + dir
	}
	return path.Clean(dir), nil
}
