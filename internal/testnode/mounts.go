package testnode

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// tempDir is short, because a socket's path must fit 108 bytes.
const tempDir = "/var/lib/tmp"

// furnish gives the new mount namespace the node's view of the file system.
func furnish(p plan) error {
	if err := mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""); err != nil {
		return err
	}
	kept := []string{"/sys/kernel/security", "/sys/fs/selinux", "/sys/fs/resctrl"}
	if InVM() {
		kept = append(kept, cgroupRoot, "/run/dbus", "/run/systemd")
	}
	restore, err := keep(kept)
	if err != nil {
		return err
	}
	for _, step := range []func() error{
		p.overlayConfiguration, // first, while /etc/resolv.conf can still lead into /run
		p.emptyState,
		mountKernelViews,
		restore,
		func() error { return mountCgroups(p.Hierarchies) },
	} {
		if err := step(); err != nil {
			return err
		}
	}
	// As under systemd, and as mount propagation into containers needs.
	return mount("", "/", "", unix.MS_REC|unix.MS_SHARED, "")
}

// keep copies those of the machine's folders that exist, and returns a function
// that puts them back after their parents have been replaced.
func keep(dirs []string) (restore func() error, err error) {
	trees := map[string]int{}
	for _, dir := range dirs {
		fd, err := unix.OpenTree(unix.AT_FDCWD, dir, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC|unix.AT_RECURSIVE)
		if errors.Is(err, unix.ENOENT) {
			continue
		} else if err != nil {
			return nil, fmt.Errorf("copy the mount of %s: %w", dir, err)
		}
		trees[dir] = fd
	}
	return func() error {
		for dir, fd := range trees {
			if err := errors.Join(
				os.MkdirAll(dir, 0o755),
				unix.MoveMount(fd, "", unix.AT_FDCWD, dir, unix.MOVE_MOUNT_F_EMPTY_PATH),
				unix.Close(fd),
			); err != nil {
				return fmt.Errorf("put back %s: %w", dir, err)
			}
		}
		return nil
	}, nil
}

// overlayConfiguration makes writes to /etc and /opt private, and hides the
// settings and plugins of any container runtime that the machine has.
func (p plan) overlayConfiguration() error {
	// These are often links into /run or mounts, which an overlay does not show.
	copies := map[string][]byte{"/etc/resolv.conf": nil, "/etc/hosts": nil}
	for file := range copies {
		data, err := os.ReadFile(file)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		copies[file] = data
	}
	for _, dir := range []string{"/etc", "/opt"} {
		upper, work := p.Scratch+dir+"/upper", p.Scratch+dir+"/work"
		if err := errors.Join(os.MkdirAll(dir, 0o755), os.MkdirAll(upper, 0o755), os.MkdirAll(work, 0o755)); err != nil {
			return err
		}
		// Without volatile, the unmount would flush the machine's whole disk.
		options := fmt.Sprintf("lowerdir=%s,upperdir=%s,workdir=%s,volatile", dir, upper, work)
		if err := mount("overlay", dir, "overlay", 0, options); err != nil {
			return fmt.Errorf("%w (a node needs overlayfs, and a /var/tmp that is not itself an overlay)", err)
		}
	}
	var errs []error
	for file, data := range copies {
		errs = append(errs, os.RemoveAll(file), os.WriteFile(file, data, 0o644))
	}
	for _, path := range []string{
		"/etc/cdi", "/etc/cni", "/etc/containerd", "/etc/cri-oci", "/etc/crictl.yaml", "/etc/nri", "/opt/cni", "/opt/nri",
	} {
		errs = append(errs, os.RemoveAll(path))
	}
	return errors.Join(errs...)
}

func (p plan) emptyState() error {
	for _, dir := range []string{"/var/lib", "/var/log"} {
		if err := os.MkdirAll(p.Scratch+dir, 0o755); err != nil {
			return err
		}
		if err := mount(p.Scratch+dir, dir, "", unix.MS_BIND, ""); err != nil {
			return err
		}
	}
	return errors.Join(
		os.Mkdir(tempDir, 0o777),
		os.Chmod(tempDir, 0o777|fs.ModeSticky),
		mount("tmpfs", "/run", "tmpfs", unix.MS_NOSUID|unix.MS_NODEV, "mode=755"),
		mount("tmpfs", "/dev/shm", "tmpfs", unix.MS_NOSUID|unix.MS_NODEV, "mode=1777"),
	)
}

// mountKernelViews makes /proc and /sys show the node's processes and links.
func mountKernelViews() error {
	for dir, kind := range map[string]string{"/proc": "proc", "/sys": "sysfs"} {
		if err := unix.Unmount(dir, unix.MNT_DETACH); err != nil {
			return fmt.Errorf("unmount %s: %w", dir, err)
		}
		if err := mount(kind, dir, kind, unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC, ""); err != nil {
			return err
		}
	}
	return nil
}

func mount(source, target, kind string, flags uintptr, options string) error {
	if err := unix.Mount(source, target, kind, flags, options); err != nil {
		return fmt.Errorf("mount %s on %s: %w", source, target, err)
	}
	return nil
}

// write sets a file of the kernel's, which it never creates.
func write(dir, name, value string) error {
	f, err := os.OpenFile(filepath.Join(dir, name), os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	_, err = f.WriteString(value)
	return errors.Join(err, f.Close())
}
