// Package rootfs builds a container's view of the file system.
//
// The work has two halves. The container's stub makes each new file system, because proc, sysfs
// and their like belong to the namespaces of the process that makes them; it hands them over as
// detached mounts. A thread of this process then joins the container's mount namespace, and
// attaches those and the bind mounts.
//
// Every target is resolved inside the root and used through its descriptor, never by its path
// again, so a neighbour that swaps paths in a shared volume reaches nothing outside.
package rootfs

import (
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/nsthread"
	"github.com/cri-oci/cri-oci/oci/internal/stub"
)

// Base is what a container's mount namespace holds before its root is built.
type Base int

// The bases.
const (
	HostCopy Base = iota // a copy of the host's mounts, or a namespace joined by path
	Empty                // a copy of [NewTemplate]: the cost does not grow with the host's mounts
	Host                 // the runtime's own namespace: the container has none
)

// Config is a root file system to build.
type Config struct {
	Spec   *specs.Spec
	Bundle string   // what relative paths start from
	Root   *os.File // a detached mount that stands in for the folder at root.path, or nil
	Base   Base
	Mounts []specs.Mount // in place of the spec's
	Links  []Link        // made after the mounts
	// NoPivot moves the root over "/", for a host whose own root is a ramfs.
	NoPivot bool
	// FixedMountPoints forbids creating a mount point, except inside an earlier mount.
	FixedMountPoints bool
}

// Link is a symbolic link.
type Link struct{ Path, Target string }

// Plan is a root file system on its way. It must be closed.
type Plan struct {
	Config
	mounts []mount
	root   *os.File
	open   []*os.File     // closed with the plan
	ahead  sync.WaitGroup // of makeMountPoints
}

// mount is one entry of the mount list.
type mount struct {
	specs.Mount
	options
	tree      *os.File // detached until it is attached
	madePoint bool     // the image had no mount point for it
	idMap     *os.File // the user namespace of an ID-mapped mount
}

func (m *mount) isNew() bool { return m.bind == none && !m.remount }

func (m *mount) String() string {
	if m.bind != none {
		return fmt.Sprintf("mount %s on %s", m.Source, m.Destination)
	}
	return fmt.Sprintf("mount %s on %s", m.Type, m.Destination)
}

// NewPlan reads the mounts' options. Where the root is a mount of the container's own, it also
// begins to make the mount points in it, which is the slowest part of the work on an overlay.
func NewPlan(config Config) *Plan {
	p := &Plan{Config: config, mounts: make([]mount, len(config.Mounts))}
	for i, m := range config.Mounts {
		p.mounts[i] = mount{Mount: m, options: parseOptions(m)}
		if !path.IsAbs(m.Destination) {
			p.mounts[i].Destination = "/" + m.Destination
		}
		if p.mounts[i].bind != none {
			p.mounts[i].Source = InBundle(config.Bundle, m.Source)
		}
	}
	if p.Base == Empty && p.Root != nil && !p.FixedMountPoints {
		p.ahead.Go(func() { _ = nsthread.Do(p.makeMountPoints) }) // Build meets the same error, with its mount
	}
	return p
}

// InBundle returns the host path that a bundle's configuration means.
func InBundle(bundle, name string) string {
	if filepath.IsAbs(name) {
		return name
	}
	return filepath.Join(bundle, name)
}

// Check refuses options that contradict each other or the mount's type.
func Check(m specs.Mount, hasUserNamespace bool) error {
	o := parseOptions(m)
	unusable := slices.IndexFunc(o.data, func(option string) bool {
		// Engines give a bind mount the options of the tmpfs that it replaces, and mount(2) ignores them.
		return !slices.Contains(superblockOptions, option) && !strings.Contains(option, "=")
	})
	switch {
	case o.bind != none && !o.remount && m.Source == "":
		return errors.New("source: a bind mount needs one")
	case o.bind != none && unusable >= 0:
		return fmt.Errorf("options: %q is not an option of a bind mount", o.data[unusable])
	case o.bind == none && !o.remount && m.Type == "":
		return errors.New("type: a mount that is no bind mount needs one")
	case o.copyUp && m.Type != "tmpfs":
		return errors.New("options: tmpcopyup needs the type tmpfs")
	case (len(m.UIDMappings) == 0) != (len(m.GIDMappings) == 0):
		return errors.New("uidMappings: it and gidMappings go together")
	case o.idmap != none && len(m.UIDMappings) == 0 && !hasUserNamespace:
		return errors.New("options: idmap needs mappings of its own, or a user namespace")
	}
	return nil
}

// MakeFileSystems adds the calls by which the stub makes and exports each new file system.
// The stub must be in all of the container's namespaces. Its outcome goes to [Plan.Receive].
func (p *Plan) MakeFileSystems(b *stub.Batch) {
	for i := range p.mounts {
		if m := &p.mounts[i]; m.isNew() {
			m.make(b, p.label())
		}
	}
}

func (p *Plan) label() string {
	if p.Spec.Linux == nil {
		return ""
	}
	return p.Spec.Linux.MountLabel
}

func (m *mount) make(b *stub.Batch, label string) {
	name := m.String()
	context := b.Call(name, unix.SYS_FSOPEN, b.String(m.Type), stub.Int(unix.FSOPEN_CLOEXEC)).Result()
	for _, option := range m.parameters(label) {
		command, value := stub.Int(unix.FSCONFIG_SET_FLAG), stub.Int(0)
		key, text, hasValue := strings.Cut(option, "=")
		if hasValue {
			command, value = unix.FSCONFIG_SET_STRING, b.String(text)
		}
		b.Call(fmt.Sprintf("%s: option %q", name, option), unix.SYS_FSCONFIG, context, command, b.String(key), value)
	}
	b.Call(name, unix.SYS_FSCONFIG, context, stub.Int(unix.FSCONFIG_CMD_CREATE))
	set := m.own.set
	if m.Type == "tmpfs" {
		set &^= unix.MOUNT_ATTR_RDONLY // later mounts and devices are made in it first
	}
	b.Close(b.Call(name, unix.SYS_FSMOUNT, context, stub.Int(unix.FSMOUNT_CLOEXEC), stub.Int(set)).Export())
	b.Close(context)
}

// parameters returns what the file system itself is told.
func (m *mount) parameters(label string) []string {
	parameters := slices.Clone(m.data)
	if m.Source != "" {
		parameters = append(parameters, "source="+m.Source)
	}
	switch m.Type {
	case "proc", "sysfs", "mqueue", "cgroup", "cgroup2":
		// These superblocks are shared with other containers, so only the mount may differ.
		return parameters
	case "tmpfs":
	default:
		if m.readOnly() {
			parameters = append(parameters, "ro")
		}
	}
	if label != "" && !m.has("context") {
		parameters = append(parameters, "context="+label)
	}
	return parameters
}

// Receive takes over the file systems that the stub has made.
func (p *Plan) Receive(outcome stub.Outcome) {
	p.open = append(p.open, outcome.Files...)
	for i := range p.mounts {
		if m := &p.mounts[i]; m.isNew() {
			m.tree, outcome.Files = outcome.Files[0], outcome.Files[1:]
		}
	}
}

// MapIDs gets the user namespace of each ID-mapped mount from open.
func (p *Plan) MapIDs(open func(specs.Mount) (*os.File, error)) error {
	for i := range p.mounts {
		if m := &p.mounts[i]; m.idmap != none {
			var err error
			if m.idMap, err = p.keep(open(m.Mount)); err != nil {
				return fmt.Errorf("%v: %w", m, err)
			}
		}
	}
	return nil
}

// keep makes a file last as long as the plan.
func (p *Plan) keep(file *os.File, err error) (*os.File, error) {
	if err == nil {
		p.open = append(p.open, file)
	}
	return file, err
}

// Close releases the plan's descriptors. What has been attached stays.
func (p *Plan) Close() {
	p.ahead.Wait()
	for _, file := range p.open {
		_ = file.Close() // none was written to
	}
	p.open = nil
}
