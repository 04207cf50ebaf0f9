package namespace

import (
	"maps"
	"slices"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/oci/internal/stub"
)

var ipcSysctls = []string{
	"kernel/msgmax", "kernel/msgmnb", "kernel/msgmni", "kernel/msg_next_id", "kernel/sem", "kernel/sem_next_id",
	"kernel/shmall", "kernel/shmmax", "kernel/shmmni", "kernel/shm_next_id", "kernel/shm_rmid_forced",
}

// sysctlPath returns a parameter's path below /proc/sys. As for sysctl(8), the first separator
// says which one a key uses, and the other stands for a dot in a name, as in "eth0.100".
func sysctlPath(key string) string {
	if i := strings.IndexAny(key, "./"); i < 0 || key[i] == '/' {
		return key
	}
	return strings.NewReplacer(".", "/", "/", ".").Replace(key)
}

// sysctlOwner returns the type of namespace that isolates a kernel parameter.
func sysctlOwner(key string) (specs.LinuxNamespaceType, error) {
	name := sysctlPath(key)
	switch {
	case strings.Contains(name, "\x00") || slices.ContainsFunc(strings.Split(name, "/"), func(part string) bool { return strings.Trim(part, ".") == "" }):
		return "", errkind.Invalid.Errorf("sysctl %q is not a valid name", key)
	case strings.HasPrefix(name, "net/"):
		return specs.NetworkNamespace, nil
	case strings.HasPrefix(name, "fs/mqueue/"), slices.Contains(ipcSysctls, name):
		return specs.IPCNamespace, nil
	case name == "kernel/hostname", name == "kernel/domainname":
		return specs.UTSNamespace, nil
	case strings.HasPrefix(name, "user/"):
		return specs.UserNamespace, nil
	}
	return "", errkind.Invalid.Errorf("sysctl %s belongs to no namespace, and would change the whole host", key)
}

// CheckSysctl refuses a kernel parameter unless has is true of the namespace that isolates it.
func CheckSysctl(key string, has func(specs.LinuxNamespaceType) bool) error {
	owner, err := sysctlOwner(key)
	if err == nil && !has(owner) {
		return errkind.Invalid.Errorf("sysctl %s would change the host, whose %s namespace is shared", key, owner)
	}
	return err
}

// SetSysctls adds the steps that set kernel parameters, for a stub that sees the host's /proc.
// The kernel picks each parameter by the namespaces of the process that opens it.
func SetSysctls(b *stub.Batch, values map[string]string) {
	for _, key := range slices.Sorted(maps.Keys(values)) {
		step, value := "set sysctl "+key+" to "+values[key], values[key]
		switch name := sysctlPath(key); name {
		// A user namespace's root may make these two calls, but not write their files.
		case "kernel/hostname":
			b.Call(step, unix.SYS_SETHOSTNAME, b.String(value), stub.Int(len(value)))
		case "kernel/domainname":
			b.Call(step, unix.SYS_SETDOMAINNAME, b.String(value), stub.Int(len(value)))
		default:
			b.WriteFile(step, "/proc/sys/"+name, value+"\n")
		}
	}
}
