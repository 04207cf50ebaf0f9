package sandbox

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/idmap"
	"github.com/cri-oci/cri-oci/internal/mountpoint"
)

// Containers can write to the pod's files, so their tmpfs has a limit too.
const (
	folderOptions = "mode=700,size=32m"
	shmOptions    = "mode=1777,size=65536k"
)

// mountFolder makes the tmpfs below which the pod's mounts are, so that one unmount ends them.
func (b *podBuilder) mountFolder(context.Context) error {
	pod := b.pod.view()
	if err := mountTmpfs(b.dir, "tmpfs", folderOptions, pod.MountLabel); err != nil || pod.HostIPC {
		return err
	}
	uid, gid := pod.root()
	return mountTmpfs(filepath.Join(b.dir, "shm"), "shm", fmt.Sprintf("%s,uid=%d,gid=%d", shmOptions, uid, gid), pod.MountLabel)
}

func mountTmpfs(dir, source, options, label string) error {
	if strings.Contains(label, `"`) {
		return errkind.Invalid.Errorf("SELinux label %q holds a quotation mark", label)
	}
	if label != "" {
		options += `,context="` + label + `"`
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	if err := unix.Mount(source, dir, "tmpfs", unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC, options); err != nil {
		return &fs.PathError{Op: "mount tmpfs on", Path: dir, Err: err}
	}
	return nil
}

// root returns the IDs that the pod's root has on the node.
func (c *PodConfig) root() (uid, gid int) {
	uid, _ = idmap.OnHost(c.UIDMappings, 0)
	gid, _ = idmap.OnHost(c.GIDMappings, 0)
	return uid, gid
}

// podFiles are mounted in each container's /etc.
var podFiles = []struct {
	name    string
	content func(*Pod) ([]byte, error)
}{
	{"hostname", hostnameFile},
	{"hosts", func(*Pod) ([]byte, error) { return nodeFile("/etc/hosts") }},
	{"resolv.conf", resolverFile},
}

func (b *podBuilder) writeFiles(context.Context) error {
	pod := b.pod.view()
	uid, gid := pod.root()
	for _, file := range podFiles {
		content, err := file.content(pod)
		if err != nil {
			return err
		}
		path := filepath.Join(b.dir, file.name)
		// The mode is set apart, so that the daemon's umask has no say.
		if err := errors.Join(os.WriteFile(path, content, 0o600), os.Chmod(path, 0o644), os.Chown(path, uid, gid)); err != nil { //nolint:gosec // Every user of a container reads them.
			return err
		}
	}
	return nil
}

func hostnameFile(pod *Pod) ([]byte, error) {
	if pod.Hostname != "" {
		return []byte(pod.Hostname + "\n"), nil
	}
	name, err := os.Hostname()
	return []byte(name + "\n"), err
}

func resolverFile(pod *Pod) ([]byte, error) {
	dns := pod.DNS
	if dns == nil {
		return nodeFile("/etc/resolv.conf")
	}
	var text []byte
	if len(dns.Searches) > 0 {
		text = fmt.Appendln(text, "search", strings.Join(dns.Searches, " "))
	}
	for _, server := range dns.Servers {
		text = fmt.Appendln(text, "nameserver", server)
	}
	if len(dns.Options) > 0 {
		text = fmt.Appendln(text, "options", strings.Join(dns.Options, " "))
	}
	return text, nil
}

// nodeFile reads a file that the node need not have.
func nodeFile(path string) ([]byte, error) {
	content, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return content, err
}

func (t *podTeardown) unmountFolder(context.Context) error {
	return mountpoint.Remove(t.podDir(t.pod.id))
}
