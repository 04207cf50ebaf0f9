package oci

import (
	"slices"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/environ"
)

// DefaultSpec returns a new configuration that runs a shell on a terminal, in the
// standard environment of libcontainer, with the folder rootfs as its root.
// It has no user namespace, whose ID mappings only the host's owner can choose.
func DefaultSpec() *specs.Spec {
	capabilities := []string{
		"CAP_AUDIT_READ", "CAP_AUDIT_WRITE", "CAP_CHOWN", "CAP_DAC_OVERRIDE", "CAP_FOWNER",
		"CAP_FSETID", "CAP_KILL", "CAP_MKNOD", "CAP_NET_BIND_SERVICE", "CAP_NET_RAW",
		"CAP_SETFCAP", "CAP_SETGID", "CAP_SETPCAP", "CAP_SETUID", "CAP_SYS_CHROOT",
	}
	return &specs.Spec{
		Version:  specs.Version,
		Root:     &specs.Root{Path: "rootfs"},
		Hostname: "cri-oci",
		Process: &specs.Process{
			Terminal: true,
			Args:     []string{"sh"},
			Env:      []string{"PATH=" + environ.DefaultPath, "TERM=xterm"},
			Cwd:      "/",
			Capabilities: &specs.LinuxCapabilities{
				Bounding: capabilities, Permitted: slices.Clone(capabilities), Effective: slices.Clone(capabilities),
			},
			Rlimits:         []specs.POSIXRlimit{{Type: "RLIMIT_NOFILE", Soft: 1024, Hard: 1024}},
			NoNewPrivileges: true,
		},
		Mounts: defaultMounts(),
		Linux: &specs.Linux{
			Namespaces: []specs.LinuxNamespace{
				{Type: specs.PIDNamespace}, {Type: specs.NetworkNamespace}, {Type: specs.IPCNamespace},
				{Type: specs.UTSNamespace}, {Type: specs.MountNamespace}, {Type: specs.CgroupNamespace},
			},
			// The standard devices are allowed whatever this says.
			Resources: &specs.LinuxResources{Devices: []specs.LinuxDeviceCgroup{{Allow: false, Access: "rwm"}}},
			MaskedPaths: []string{
				"/proc/acpi", "/proc/asound", "/proc/kcore", "/proc/keys", "/proc/latency_stats", "/proc/sched_debug",
				"/proc/scsi", "/proc/timer_list", "/proc/timer_stats", "/sys/devices/virtual/powercap", "/sys/firmware",
			},
			ReadonlyPaths: []string{"/proc/bus", "/proc/fs", "/proc/irq", "/proc/sys", "/proc/sysrq-trigger"},
		},
	}
}

func defaultMounts() []specs.Mount {
	mount := func(destination, kind string, options ...string) specs.Mount {
		return specs.Mount{Destination: destination, Type: kind, Source: kind, Options: append([]string{"nosuid", "noexec"}, options...)}
	}
	return []specs.Mount{
		mount("/proc", "proc", "nodev"),
		mount("/dev", "tmpfs", "strictatime", "mode=755", "size=65536k"),
		mount("/dev/pts", "devpts", "newinstance", "ptmxmode=0666", "mode=620", "gid=5"),
		mount("/dev/shm", "tmpfs", "nodev", "mode=1777", "size=65536k"),
		mount("/dev/mqueue", "mqueue", "nodev"),
		mount("/sys", "sysfs", "nodev", "ro"),
		mount("/sys/fs/cgroup", "cgroup", "nodev", "relatime", "ro"),
	}
}
