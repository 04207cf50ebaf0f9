package cluster

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/nsthread"
)

// kubeletSettings are what a kubelet writes at its start, unless it reads these
// values. No namespace contains them: they would change the machine.
var kubeletSettings = map[string]string{
	"/proc/sys/vm/overcommit_memory":      "1",
	"/proc/sys/vm/panic_on_oom":           "0",
	"/proc/sys/kernel/panic":              "10",
	"/proc/sys/kernel/panic_on_oops":      "1",
	"/proc/sys/kernel/keys/root_maxkeys":  "1000000",
	"/proc/sys/kernel/keys/root_maxbytes": "25000000",
}

// proxySettings are the machine-wide ones that kube-proxy writes by default.
var proxySettings = []string{"/proc/sys/net/netfilter/nf_conntrack_max", "/sys/module/nf_conntrack/parameters/hashsize"}

// startShielded starts a command that can write no kernel setting, and that reads
// kubeletSettings as a kubelet wants them. If the shield cannot be made, or does
// not hold, the command is not started.
//
// Apart from /proc and /sys, the command's mounts still reach its node, as a
// kubelet's volumes must. The cgroup mounts, which are the node's own, stay writable.
func startShielded(cmd *exec.Cmd) error {
	return nsthread.Do(func() error {
		if err := raiseShield(); err != nil {
			return fmt.Errorf("shield the machine's kernel settings: %w", err)
		}
		return cmd.Start()
	})
}

func raiseShield() error {
	if err := unix.Unshare(unix.CLONE_NEWNS); err != nil {
		return err
	}
	for _, dir := range []string{"/proc", "/sys"} {
		if err := unix.Mount("", dir, "", unix.MS_REC|unix.MS_PRIVATE, ""); err != nil {
			return err
		}
	}
	if err := unix.Mount("/proc/sys", "/proc/sys", "", unix.MS_BIND, ""); err != nil {
		return err
	}
	for _, dir := range []string{"/proc/sys", "/sys"} {
		if err := unix.MountSetattr(unix.AT_FDCWD, dir, 0, &unix.MountAttr{Attr_set: unix.MOUNT_ATTR_RDONLY}); err != nil {
			return err
		}
	}
	for _, dir := range []string{"/proc/sys/kernel", "/proc/sys/vm", "/proc/sys/net", "/sys/module"} {
		var mount unix.Statfs_t
		if err := unix.Statfs(dir, &mount); err != nil || mount.Flags&unix.ST_RDONLY == 0 {
			return errors.Join(fmt.Errorf("%s is still writable", dir), err)
		}
	}
	return coverSettings()
}

func coverSettings() error {
	dir, err := os.MkdirTemp("", "shield")
	if err != nil {
		return err
	}
	for setting, value := range kubeletSettings {
		cover := filepath.Join(dir, filepath.Base(setting))
		if err := os.WriteFile(cover, []byte(value+"\n"), 0o644); err != nil {
			return err
		}
		if err := unix.Mount(cover, setting, "", unix.MS_BIND, ""); err != nil {
			return fmt.Errorf("cover %s: %w", setting, err)
		}
	}
	return nil
}

// machineSettings reads the true values of all that the shield is there for.
func machineSettings() (map[string]string, error) {
	values := map[string]string{}
	files := append([]string(nil), proxySettings...)
	for file := range kubeletSettings {
		files = append(files, file)
	}
	for _, file := range files {
		switch value, err := os.ReadFile(file); {
		case err == nil:
			values[file] = string(value)
		case !errors.Is(err, fs.ErrNotExist): // as before its module is loaded
			return nil, err
		}
	}
	return values, nil
}

func checkUnchanged(before map[string]string) error {
	now, err := machineSettings()
	for file, was := range before {
		if now[file] != was {
			err = errors.Join(err, fmt.Errorf("the machine's %s has changed from %q to %q", file, was, now[file]))
		}
	}
	return err
}
