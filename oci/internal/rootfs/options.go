package rootfs

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"
)

// attributes is a change to a mount's flags, in the terms of mount_setattr(2).
type attributes struct{ set, clear uint64 }

// then returns the change that a and next make in that order.
func (a attributes) then(next attributes) attributes {
	return attributes{set: a.set&^next.clear | next.set, clear: a.clear&^next.set | next.clear}
}

// attribute returns what an option does to one mount.
func attribute(option string) (attributes, bool) {
	atime := func(mode uint64) attributes { return attributes{set: mode, clear: unix.MOUNT_ATTR__ATIME} }
	switch option {
	case "noatime":
		return atime(unix.MOUNT_ATTR_NOATIME), true
	case "strictatime", "norelatime":
		return atime(unix.MOUNT_ATTR_STRICTATIME), true
	case "relatime", "atime", "nostrictatime":
		return atime(unix.MOUNT_ATTR_RELATIME), true
	}
	for _, flag := range flags {
		switch option {
		case flag.on:
			return attributes{set: flag.bit}, true
		case flag.off:
			return attributes{clear: flag.bit}, true
		}
	}
	return attributes{}, false
}

var (
	flags = [...]struct {
		on, off string
		bit     uint64
	}{
		{"ro", "rw", unix.MOUNT_ATTR_RDONLY},
		{"nosuid", "suid", unix.MOUNT_ATTR_NOSUID},
		{"nodev", "dev", unix.MOUNT_ATTR_NODEV},
		{"noexec", "exec", unix.MOUNT_ATTR_NOEXEC},
		{"nodiratime", "diratime", unix.MOUNT_ATTR_NODIRATIME},
		{"nosymfollow", "symfollow", unix.MOUNT_ATTR_NOSYMFOLLOW},
	}
	atimeOptions       = []string{"atime", "noatime", "relatime", "norelatime", "strictatime", "nostrictatime"}
	propagationOptions = []string{"private", "shared", "slave", "unbindable"}
	// superblockOptions belong to a file system and not to a mount. A bind mount shares its source's.
	superblockOptions = []string{"sync", "async", "dirsync", "lazytime", "nolazytime", "mand", "nomand"}
	// inertOptions change nothing that a container can see. Each file system decides iversion itself.
	inertOptions = []string{"defaults", "silent", "loud", "iversion", "noiversion"}
)

// OptionNames returns the options that are understood here and not passed to the file system.
func OptionNames() []string {
	names := slices.Concat(atimeOptions, propagationOptions, []string{"bind", "idmap"})
	for _, flag := range flags {
		names = append(names, flag.on, flag.off)
	}
	for _, name := range names {
		names = append(names, "r"+name)
	}
	names = slices.Concat(names, superblockOptions, inertOptions, []string{"remount", "tmpcopyup", "notmpcopyup"})
	slices.Sort(names)
	return names
}

// Propagation is a propagation flag of mount(2), perhaps with MS_REC. Zero changes nothing.
type Propagation uintptr

// ParsePropagation reads an option such as "rslave".
func ParsePropagation(option string) (Propagation, bool) {
	name, recursive := strings.CutPrefix(option, "r")
	index := slices.Index(propagationOptions, name)
	if index < 0 {
		return 0, false
	}
	p := [...]Propagation{unix.MS_PRIVATE, unix.MS_SHARED, unix.MS_SLAVE, unix.MS_UNBINDABLE}[index]
	if recursive {
		p |= unix.MS_REC
	}
	return p, true
}

func (p Propagation) is(kind Propagation) bool { return p&^unix.MS_REC == kind }

// reach says how much of a tree of mounts an operation covers.
type reach int

const (
	none reach = iota
	top
	whole
)

func (r reach) flags() uint {
	if r == whole {
		return unix.AT_RECURSIVE
	}
	return 0
}

// options is the meaning of a mount's option list.
type options struct {
	bind, idmap     reach
	remount, copyUp bool
	own, recursive  attributes
	propagation     []Propagation
	data            []string // for the file system
}

func parseOptions(m specs.Mount) options {
	var o options
	if m.Type == "bind" {
		o.bind = top
	}
	if len(m.UIDMappings)+len(m.GIDMappings) > 0 {
		o.idmap = top
	}
	for _, option := range m.Options {
		o.add(option)
	}
	return o
}

func (o *options) add(option string) {
	name, recursive := strings.CutPrefix(option, "r")
	if change, ok := attribute(option); ok {
		o.own = o.own.then(change)
	} else if change, ok := attribute(name); ok && recursive {
		o.recursive = o.recursive.then(change)
	} else if p, ok := ParsePropagation(option); ok {
		o.propagation = append(o.propagation, p)
	} else {
		switch option {
		case "bind":
			o.bind = max(o.bind, top)
		case "rbind":
			o.bind = whole
		case "idmap":
			o.idmap = top
		case "ridmap":
			o.idmap = whole
		case "remount":
			o.remount = true
		case "tmpcopyup", "notmpcopyup":
			o.copyUp = option == "tmpcopyup"
		default:
			if !slices.Contains(inertOptions, option) {
				o.data = append(o.data, splitOption(option)...)
			}
		}
	}
}

// splitOption splits "a=1,b=2" as mount(2) would. A quoted comma, as in an SELinux label, stays.
func splitOption(option string) []string {
	quoted := false
	parts := strings.FieldsFunc(option, func(r rune) bool {
		quoted = quoted != (r == '"')
		return r == ',' && !quoted
	})
	for i, part := range parts {
		parts[i] = strings.ReplaceAll(part, `"`, "")
	}
	return parts
}

func (o *options) has(key string) bool {
	return slices.ContainsFunc(o.data, func(option string) bool { return strings.HasPrefix(option, key+"=") })
}

func (o *options) readOnly() bool { return o.own.then(o.recursive).set&unix.MOUNT_ATTR_RDONLY != 0 }

// Check refuses options that contradict each other or the mount's type.
func Check(m specs.Mount, hasUserNamespace bool) error {
	o := parseOptions(m)
	unusable := slices.IndexFunc(o.data, func(option string) bool {
		// Engines give a bind mount the options of the tmpfs that it replaces, and mount(2) ignores them.
		return !slices.Contains(superblockOptions, option) && !strings.Contains(option, "=")
	})
	switch {
	case o.bind != none && !o.remount && m.Source == "":
		return errors.New("source: a bind mount needs one")
	case o.bind != none && unusable >= 0:
		return fmt.Errorf("options: %q is not an option of a bind mount", o.data[unusable])
	case o.bind == none && !o.remount && m.Type == "":
		return errors.New("type: a mount that is no bind mount needs one")
	case o.copyUp && m.Type != "tmpfs":
		return errors.New("options: tmpcopyup needs the type tmpfs")
	case (len(m.UIDMappings) == 0) != (len(m.GIDMappings) == 0):
		return errors.New("uidMappings: it and gidMappings go together")
	case o.idmap != none && len(m.UIDMappings) == 0 && !hasUserNamespace:
		return errors.New("options: idmap needs mappings of its own, or a user namespace")
	}
	return nil
}
