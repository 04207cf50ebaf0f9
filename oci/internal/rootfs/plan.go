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
	"fmt"
	"os"
	"path"
	"path/filepath"
	"sync"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/nsthread"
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

	folder     *os.File // the last result of folderOf
	folderPath string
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
	for _, file := range append(p.open, p.folder) {
		_ = file.Close() // none was written to, and a nil file is fine
	}
	p.open = nil
}
