package doctor

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/cgroup"
	"github.com/cri-oci/cri-oci/internal/config"
)

const oldestMajor, oldestMinor = 5, 14

func examineHost(c *config.Config) []Finding {
	if os.Geteuid() != 0 {
		return []Finding{topic("user").problem("cri-oci needs root", "run it with sudo")}
	}
	var name unix.Utsname
	_ = unix.Uname(&name)
	return slices.Concat([]Finding{examineRelease(unix.ByteSliceToString(name.Release[:]))}, examineFeatures(), examineCgroups(c), examineStorage(c))
}

func examineRelease(release string) Finding {
	const t = topic("kernel")
	var major, minor int
	if _, err := fmt.Sscanf(release, "%d.%d", &major, &minor); err == nil && (major < oldestMajor || major == oldestMajor && minor < oldestMinor) {
		return t.problem(fmt.Sprintf("Linux %s is older than %d.%d", release, oldestMajor, oldestMinor), "upgrade the kernel")
	}
	return t.fine("Linux %s", release)
}

func examineFeatures() (findings []Finding) {
	const t = topic("kernel")
	for _, kind := range []string{"mnt", "pid", "net", "ipc", "uts"} {
		if sysctl("user/max_"+kind+"_namespaces") == "0" {
			findings = append(findings, t.problem(kind+" namespaces are switched off", "raise the sysctl user.max_"+kind+"_namespaces"))
		}
	}
	if sysctl("vm/memfd_noexec") == "2" {
		findings = append(findings, t.problem("vm.memfd_noexec is 2, and every container starts from a program in a memfd", "set that sysctl to 1"))
	}
	if _, err := unix.PrctlRetInt(unix.PR_GET_SECCOMP, 0, 0, 0, 0); err != nil {
		findings = append(findings, t.warning("there is no seccomp, so pods with a profile will be refused", "use a kernel with CONFIG_SECCOMP_FILTER"))
	}
	if sysctl("user/max_user_namespaces") == "0" {
		findings = append(findings, t.warning("user namespaces are switched off, so pods with hostUsers: false will be refused",
			"raise the sysctl user.max_user_namespaces"))
	}
	return findings
}

func sysctl(name string) string {
	value, _ := os.ReadFile("/proc/sys/" + name)
	return strings.TrimSpace(string(value))
}

func examineCgroups(c *config.Config) []Finding {
	const t = topic("cgroups")
	host, err := cgroup.Discover()
	if err != nil {
		return []Finding{t.problem(err.Error(), "mount cgroup2 on /sys/fs/cgroup")}
	}
	version, writable := "v1", "/sys/fs/cgroup/memory"
	if host.Unified() {
		version, writable = "v2", "/sys/fs/cgroup"
	}
	findings := []Finding{t.fine("%s, with the %s driver", version, c.Driver())}
	if errors.Is(unix.Access(writable, unix.W_OK), unix.EROFS) {
		findings = append(findings, t.problem(writable+" is read-only", "mount it writable; a container around cri-oci must be privileged"))
	}
	switch usual := cgroup.DefaultDriver(); {
	case c.Driver() == cgroup.Systemd && usual != cgroup.Systemd:
		findings = append(findings, t.problem("the cgroup driver is systemd, which is not running", `set cgroup_driver to "auto"`))
	case c.Driver() != usual:
		findings = append(findings, t.warning("systemd is running, and will not know of the pods' cgroups", `set cgroup_driver to "auto"`))
	}
	for _, controller := range []string{"cpu", "cpuset", "memory", "pids"} {
		if !host.Has(controller) {
			findings = append(findings, t.warning("there is no "+controller+" controller, so a kubelet will not start and such limits are refused",
				"boot with cgroup_enable="+controller+", or delegate it to the container around cri-oci"))
		}
	}
	return findings
}

func examineStorage(c *config.Config) []Finding {
	const t = topic("storage")
	// Unlike a look at /proc/filesystems, this loads the module.
	overlay, err := unix.Fsopen("overlay", unix.FSOPEN_CLOEXEC)
	if errors.Is(err, unix.EPERM) {
		return []Finding{t.problem("cri-oci may not mount file systems", "give it CAP_SYS_ADMIN; a container around it must be privileged")}
	}
	if err != nil {
		return []Finding{t.problem("the kernel has no overlayfs", "install the kernel's modules, and run modprobe overlay")}
	}
	_ = unix.Close(overlay)

	var data unix.Statfs_t
	if err := unix.Statfs(nearestFolder(c.DataDir), &data); err != nil {
		return []Finding{t.problem(fmt.Sprintf("the file system of %s does not answer: %v", c.DataDir, err), "check the disk")}
	}
	unfit := map[int64]string{unix.OVERLAYFS_SUPER_MAGIC: "overlayfs", unix.NFS_SUPER_MAGIC: "NFS", unix.ECRYPTFS_SUPER_MAGIC: "eCryptfs", unix.V9FS_MAGIC: "9p"}
	if kind, ok := unfit[data.Type]; ok {
		return []Finding{t.problem(fmt.Sprintf("%s is on %s, which cannot hold an overlay's writable layer", c.DataDir, kind),
			"put data_dir on ext4, XFS or Btrfs; in a container, make it a volume")}
	}
	findings := []Finding{t.fine("overlayfs, with %d MiB free for %s", data.Bavail*uint64(data.Bsize)>>20, c.DataDir)}
	if data.Flags&unix.ST_RDONLY != 0 {
		findings = append(findings, t.warning(c.DataDir+" is read-only, so nothing new can run", "check the disk, and mount it writable"))
	} else if data.Bavail < data.Blocks/20 || data.Ffree < data.Files/20 {
		findings = append(findings, t.warning(c.DataDir+" has less than 5% of its space or inodes left", "run crictl rmi --prune, or grow the file system"))
	}
	return findings
}

// nearestFolder returns dir or, if that is yet to be made, the folder in which it will be.
func nearestFolder(dir string) string {
	for dir != "/" && unix.Access(dir, unix.F_OK) != nil {
		dir = filepath.Dir(dir)
	}
	return dir
}
