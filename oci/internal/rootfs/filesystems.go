package rootfs

import (
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/oci/internal/stub"
)

// MakeFileSystems adds the calls by which the stub makes and exports each new file system.
// The stub must be in all of the container's namespaces. Its outcome goes to [Plan.Receive].
func (p *Plan) MakeFileSystems(b *stub.Batch) {
	for i := range p.mounts {
		if m := &p.mounts[i]; m.isNew() {
			m.make(b, p.label())
		}
	}
}

func (p *Plan) label() string {
	if p.Spec.Linux == nil {
		return ""
	}
	return p.Spec.Linux.MountLabel
}

func (m *mount) make(b *stub.Batch, label string) {
	name := m.String()
	context := b.Call(name, unix.SYS_FSOPEN, b.String(m.Type), stub.Int(unix.FSOPEN_CLOEXEC)).Result()
	for _, option := range m.parameters(label) {
		command, value := stub.Int(unix.FSCONFIG_SET_FLAG), stub.Int(0)
		key, text, hasValue := strings.Cut(option, "=")
		if hasValue {
			command, value = unix.FSCONFIG_SET_STRING, b.String(text)
		}
		b.Call(fmt.Sprintf("%s: option %q", name, option), unix.SYS_FSCONFIG, context, command, b.String(key), value)
	}
	b.Call(name, unix.SYS_FSCONFIG, context, stub.Int(unix.FSCONFIG_CMD_CREATE))
	set := m.own.set
	if m.Type == "tmpfs" {
		set &^= unix.MOUNT_ATTR_RDONLY // later mounts and devices are made in it first
	}
	b.Close(b.Call(name, unix.SYS_FSMOUNT, context, stub.Int(unix.FSMOUNT_CLOEXEC), stub.Int(set)).Export())
	b.Close(context)
}

// parameters returns what the file system itself is told.
func (m *mount) parameters(label string) []string {
	parameters := slices.Clone(m.data)
	if m.Source != "" {
		parameters = append(parameters, "source="+m.Source)
	}
	switch m.Type {
	case "proc", "sysfs", "mqueue", "cgroup", "cgroup2":
		// These superblocks are shared with other containers, so only the mount may differ.
		return parameters
	case "tmpfs":
	default:
		if m.readOnly() {
			parameters = append(parameters, "ro")
		}
	}
	if label != "" && !m.has("context") {
		parameters = append(parameters, "context="+label)
	}
	return parameters
}

// Receive takes over the file systems that the stub has made.
func (p *Plan) Receive(outcome stub.Outcome) {
	p.open = append(p.open, outcome.Files...)
	for i := range p.mounts {
		if m := &p.mounts[i]; m.isNew() {
			m.tree, outcome.Files = outcome.Files[0], outcome.Files[1:]
		}
	}
}
