// Package namespace takes a stub into namespaces, new or existing, and sets them up.
package namespace

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// kind is a type of namespace: its name in a configuration, its name in /proc, and its flag.
type kind struct {
	name specs.LinuxNamespaceType
	file string
	flag int
}

// kinds are in the order of joining. The user namespace is last, because the host's root may
// join any namespace, and a user namespace's root only its own.
var kinds = [...]kind{
	{specs.CgroupNamespace, "cgroup", unix.CLONE_NEWCGROUP},
	{specs.IPCNamespace, "ipc", unix.CLONE_NEWIPC},
	{specs.NetworkNamespace, "net", unix.CLONE_NEWNET},
	{specs.PIDNamespace, "pid", unix.CLONE_NEWPID},
	{specs.TimeNamespace, "time", unix.CLONE_NEWTIME},
	{specs.UTSNamespace, "uts", unix.CLONE_NEWUTS},
	{specs.MountNamespace, "mnt", unix.CLONE_NEWNS},
	{specs.UserNamespace, "user", unix.CLONE_NEWUSER},
}

func kindOf(name specs.LinuxNamespaceType) kind {
	for _, k := range kinds {
		if k.name == name {
			return k
		}
	}
	return kind{}
}

// Types returns every type of namespace.
func Types() []specs.LinuxNamespaceType {
	types := make([]specs.LinuxNamespaceType, len(kinds))
	for i, k := range kinds {
		types[i] = k.name
	}
	return types
}

// Path returns the file of a process's namespace.
func Path(pid int, name specs.LinuxNamespaceType) string {
	return fmt.Sprintf("/proc/%d/ns/%s", pid, kindOf(name).file)
}

// Find returns the entry of that type in a configuration's list.
func Find(list []specs.LinuxNamespace, name specs.LinuxNamespaceType) (specs.LinuxNamespace, bool) {
	i := slices.IndexFunc(list, func(ns specs.LinuxNamespace) bool { return ns.Type == name })
	if i < 0 {
		return specs.LinuxNamespace{}, false
	}
	return list[i], true
}

// Has reports whether a configuration's list has an entry of that type.
func Has(list []specs.LinuxNamespace, name specs.LinuxNamespaceType) bool {
	_, ok := Find(list, name)
	return ok
}

// Set is the namespaces that a process is to have, other than the runtime's. It must be closed.
type Set struct {
	create int // flags
	join   map[int]*os.File
}

// Open opens the namespaces that are given by path, and checks their types.
// A path to one of the runtime's own namespaces is the same as no entry.
func Open(list []specs.LinuxNamespace) (*Set, error) {
	s := &Set{join: map[int]*os.File{}}
	for i, ns := range list {
		k := kindOf(ns.Type)
		if ns.Path == "" {
			s.create |= k.flag
			continue
		}
		file, err := open(ns.Path, k)
		if err != nil {
			s.Close()
			return nil, errkind.Invalid.Errorf("linux.namespaces[%d].path: %w", i, err)
		}
		if file != nil {
			s.join[k.flag] = file
		}
	}
	return s, nil
}

func open(path string, k kind) (*os.File, error) {
	var info unix.Statfs_t
	if err := unix.Statfs(path, &info); err != nil {
		return nil, &os.PathError{Op: "open", Path: path, Err: err}
	}
	if info.Type != unix.NSFS_MAGIC { // opening a FIFO or a device could block, or do harm
		return nil, fmt.Errorf("%s is not a namespace", path)
	}
	if isOwn(path, k) {
		return nil, nil
	}
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, &os.PathError{Op: "open", Path: path, Err: err}
	}
	if flag, err := unix.IoctlRetInt(fd, unix.NS_GET_NSTYPE); err != nil || flag != k.flag {
		return nil, errors.Join(fmt.Errorf("%s is not a %s namespace", path, k.name), unix.Close(fd))
	}
	return os.NewFile(uintptr(fd), path), nil
}

func isOwn(path string, k kind) bool {
	var theirs, ours unix.Stat_t
	return unix.Stat(path, &theirs) == nil && unix.Stat("/proc/self/ns/"+k.file, &ours) == nil &&
		theirs.Dev == ours.Dev && theirs.Ino == ours.Ino
}

// Creates reports whether the set has a new namespace of that type.
func (s *Set) Creates(name specs.LinuxNamespaceType) bool { return s.create&kindOf(name).flag != 0 }

// Has reports whether the set has a namespace of that type, new or joined.
func (s *Set) Has(name specs.LinuxNamespaceType) bool { return s.Flags()&kindOf(name).flag != 0 }

// Flags returns the CLONE_NEW flags of all the set's namespaces.
func (s *Set) Flags() int {
	flags := s.create
	for flag := range s.join {
		flags |= flag
	}
	return flags
}

// Close closes the namespaces' files.
func (s *Set) Close() {
	for _, file := range s.join {
		_ = file.Close() // it was only read
	}
}
