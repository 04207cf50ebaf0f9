// Package oci is the executor: it creates, starts, enters and deletes containers from OCI bundles.
//
// A container's processes begin as stubs, which make the system calls that this package sends
// them and then call execve. No Go runtime starts on that path, and nothing stays resident for a
// container: a [Container] is a record in a folder, and any process can load it and carry on.
//
// Read create.go first: it lists the steps of a creation, which the other create_ files hold.
// The packages below this one each add their part to a stub's batch: namespace, rootfs, launch.
//
// Invariants:
//   - The intent is recorded before anything is acquired, and [Container.Delete] undoes any
//     part of a creation, so a killed caller leaves nothing that cannot be found.
//   - A process is named by a pidfd, or by its ID and start time, never by its ID alone.
//   - A configuration is never changed, and is not read from the bundle again after Create.
package oci

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"github.com/cri-oci/cri-oci/internal/cgroup"
	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/oci/internal/rootfs"
	"github.com/cri-oci/cri-oci/oci/internal/stub"
)

// Options configure a [Runtime].
type Options struct {
	Root    string // holds one folder for each container; made at the first Create
	Systemd bool   // use the systemd cgroup driver for new containers
	// Parent is the process whose children containers become. Nil means this process.
	// Setting it also says that the Runtime is long-lived, so it prepares what later containers share.
	Parent Parent
	Warn   func(error) // receives what the specification calls warnings; may be nil
}

// Parent is a process that outlives this one and reaps containers.
type Parent interface {
	// Spawn executes program as its child, with /dev/null as standard streams, socket as
	// descriptor 3, a session of its own, and SIGKILL as the parent-death signal.
	Spawn(ctx context.Context, program, socket *os.File) error
}

// Runtime creates and finds containers. It is safe for concurrent use, and so are they.
type Runtime struct {
	root      string
	driver    cgroup.Driver
	cgroups   *cgroup.Host
	longLived bool
	warn      func(error)
	nursery   stub.Nursery
	filters   *filterCache

	mu       sync.Mutex // guards template
	template *os.File   // see emptyMounts
}

// New returns a Runtime. It writes nothing and starts nothing.
func New(o Options) (*Runtime, error) {
	root, err := filepath.Abs(o.Root)
	if err != nil {
		return nil, err
	}
	cgroups, err := cgroup.Discover()
	if err != nil {
		return nil, err
	}
	r := &Runtime{root: root, driver: cgroup.Cgroupfs, cgroups: cgroups, warn: o.Warn, filters: newFilterCache()}
	if o.Systemd {
		r.driver = cgroup.Systemd
	}
	if o.Parent != nil {
		r.longLived, r.nursery.Spawn = true, o.Parent.Spawn
	}
	if r.warn == nil {
		r.warn = func(error) {}
	}
	return r, nil
}

// Warm starts in the background what the first Create or Exec would wait for. A program that
// makes one container calls it before it reads the bundle.
func (r *Runtime) Warm(ctx context.Context) { r.nursery.Warm(ctx) }

// Close ends the idle stub. Containers run on.
func (r *Runtime) Close() error {
	r.nursery.Close()
	r.mu.Lock()
	defer r.mu.Unlock()
	if template := r.template; template != nil {
		r.template = nil
		return template.Close()
	}
	return nil
}

// List returns the IDs of all containers, in order.
func (r *Runtime) List() ([]string, error) {
	entries, err := os.ReadDir(r.root)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	var ids []string
	for _, entry := range entries {
		if entry.IsDir() && checkID(entry.Name()) == nil {
			ids = append(ids, entry.Name())
		}
	}
	return ids, err
}

// maxIDLength leaves room for a prefix and a suffix in the name of a cgroup or a systemd unit.
const maxIDLength = 200

func checkID(id string) error {
	const alphabet = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_+-."
	if id == "" || id == "." || id == ".." || len(id) > maxIDLength || strings.Trim(id, alphabet) != "" {
		return errkind.Invalid.Errorf("invalid container ID %q: use 1 to %d letters, digits and _+-.", id, maxIDLength)
	}
	return nil
}

// emptyMounts returns the mount namespace that holds nothing of the host.
func (r *Runtime) emptyMounts() (_ *os.File, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.template == nil {
		r.template, err = rootfs.NewTemplate()
	}
	return r.template, err
}
