package rootfs

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/nsthread"
)

// Site is the running stub whose root is being built.
type Site struct {
	Namespace *os.File // its mount namespace
	// Mapped says that it has a user namespace. UID and GID are then its root, as the host sees it.
	Mapped   bool
	UID, GID int
	// BeforePivot, if not nil, is called once all is mounted, while the host's files can still be seen.
	BeforePivot func() error
}

// Build mounts everything, and makes it the root of the mount namespace. It returns the root,
// which lasts as long as the plan, and a terminal if the container's process asks for one.
func (p *Plan) Build(site Site) (root *os.File, terminal *Terminal, err error) {
	populate := func() (err error) {
		if err = p.mountAll(); err == nil {
			terminal, err = p.populateDev(site.Mapped)
		}
		return err
	}
	if p.Base == Empty {
		// Host paths mean nothing there. In a copy they are opened from inside, so that what the
		// kernel has locked against a user namespace stays locked.
		if err := p.openSources(); err != nil {
			return nil, nil, err
		}
	}
	p.ahead.Wait()
	if site.BeforePivot == nil {
		err = site.do(populate, p.seal)
	} else if err = site.do(populate); err == nil {
		if err = site.BeforePivot(); err == nil {
			err = site.do(p.seal)
		}
	}
	if err != nil {
		terminal.Close()
		return nil, nil, err
	}
	return p.root, terminal, nil
}

// do runs steps on a thread in the site's mount namespace.
func (s Site) do(steps ...func() error) error {
	return nsthread.Do(func() error {
		if err := s.enter(); err != nil {
			return fmt.Errorf("enter the mount namespace: %w", err)
		}
		for _, step := range steps {
			if err := step(); err != nil {
				return err
			}
		}
		return nil
	})
}

func (s Site) enter() error {
	// Only a thread with a root and working directory of its own may change mount namespaces.
	if err := unix.Unshare(unix.CLONE_FS); err != nil {
		return err
	}
	unix.Umask(0)
	if err := unix.Setns(int(s.Namespace.Fd()), unix.CLONE_NEWNS); err != nil || !s.Mapped {
		return err
	}
	// A file system of the user namespace takes files only from users that it maps.
	// Changing the file-system user drops capabilities, which are then taken back.
	header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
	var capabilities [2]unix.CapUserData
	return errors.Join(unix.Capget(&header, &capabilities[0]), unix.Setfsgid(s.GID), unix.Setfsuid(s.UID),
		unix.Capset(&header, &capabilities[0]))
}

// RootPath returns the host path of the root file system.
func (c Config) RootPath() string { return InBundle(c.Bundle, c.Spec.Root.Path) }

// rootPropagation is what the configuration asks of the container's root.
func (p *Plan) rootPropagation() Propagation {
	if p.Spec.Linux == nil {
		return 0
	}
	propagation, _ := ParsePropagation(p.Spec.Linux.RootfsPropagation)
	return propagation
}

// inherited is how the mounts that come from the host relate to it, unless their options say
// otherwise. Only a shared root lets the container's mounts reach the host.
func (p *Plan) inherited() Propagation {
	switch root := p.rootPropagation(); {
	case root.is(unix.MS_SHARED):
		return 0
	case root.is(unix.MS_PRIVATE):
		return unix.MS_PRIVATE | unix.MS_REC
	}
	return unix.MS_SLAVE | unix.MS_REC
}

func (p *Plan) openRoot() (err error) {
	if p.root = p.Root; p.root != nil {
		return nil
	}
	if p.root, err = p.keep(cloneTree(p.RootPath(), whole)); err != nil {
		return fmt.Errorf("mount the root file system: %w", err)
	}
	return nil
}

// attachRoot mounts the root where neither it nor anything mounted in it spreads to the host.
func (p *Plan) attachRoot() error {
	target := templateMountPoint
	if p.Base != Empty {
		target = p.RootPath()
		if err := p.openRoot(); err != nil {
			return err
		}
	}
	var err error
	if p.Base == HostCopy {
		err = isolate(target, p.inherited())
	}
	if err == nil {
		err = unix.MoveMount(int(p.root.Fd()), "", unix.AT_FDCWD, target, unix.MOVE_MOUNT_F_EMPTY_PATH|unix.MOVE_MOUNT_T_SYMLINKS)
	}
	if err == nil {
		err = setPropagation(p.root, unix.MS_SLAVE|unix.MS_REC)
	}
	if err != nil {
		return fmt.Errorf("mount the root file system: %w", err)
	}
	return nil
}

// isolate cuts a copy of the host's mounts off from the host. If they are to stay shared,
// it cuts off only the mount that holds the root, as pivot_root demands.
func isolate(root string, inherited Propagation) error {
	if inherited != 0 {
		return unix.Mount("", "/", "", uintptr(inherited), "")
	}
	dir, err := filepath.EvalSymlinks(root)
	if err != nil {
		return err
	}
	for ; ; dir = filepath.Dir(dir) {
		// EINVAL means that dir is no mount point.
		if err := unix.Mount("", dir, "", unix.MS_SLAVE, ""); !errors.Is(err, unix.EINVAL) || dir == "/" {
			return err
		}
	}
}
