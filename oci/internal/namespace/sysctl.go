package namespace

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/nsthread"
	"github.com/cri-oci/cri-oci/internal/procsys"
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

// WriteSysctls sets kernel parameters from a thread that joins the set, which must have only
// network, IPC and UTS namespaces. The kernel picks each parameter by the namespaces of the
// thread that opens it.
func (s *Set) WriteSysctls(values map[string]string) error {
	parameters, err := procsys.Open()
	if err != nil {
		return err
	}
	defer parameters.Close()
	return nsthread.Do(func() error {
		for flag, file := range s.join {
			if err := unix.Setns(int(file.Fd()), flag); err != nil {
				return fmt.Errorf("join the namespace %s: %w", file.Name(), err)
			}
		}
		for _, key := range slices.Sorted(maps.Keys(values)) {
			if err := writeSysctl(parameters, key, values[key]); err != nil {
				return fmt.Errorf("set sysctl %s to %s: %w", key, values[key], err)
			}
		}
		return nil
	})
}

func writeSysctl(parameters procsys.Tree, key, value string) error {
	if strings.Contains(value, "\x00") { // the kernel would stop reading there
		return errkind.Invalid.Errorf("the value contains a NUL byte")
	}
	name := sysctlPath(key)
	switch name { // the files would cut a name short that is too long
	case "kernel/hostname":
		return unix.Sethostname([]byte(value))
	case "kernel/domainname":
		return unix.Setdomainname([]byte(value))
	}
	return parameters.Write(name, value)
}

// SetSysctls adds the steps that do the same, for a stub in a user namespace that sees the host's /proc.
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
