// Package systemd asks the system's service manager for scopes, and keeps their
// properties in step with their control files.
package systemd

import (
	"strings"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// RootSlice is the slice at the root of the hierarchy.
const RootSlice = "-.slice"

const maxUnitName = 255

// Running reports whether systemd is this host's service manager.
func Running() bool { return unix.Access("/run/systemd/system", unix.F_OK) == nil }

// SliceDir returns a slice's directory: that of a-b.slice is /a.slice/a-b.slice.
func SliceDir(slice string) (string, error) {
	if slice == RootSlice {
		return "/", nil
	}
	name, ok := strings.CutSuffix(slice, ".slice")
	if !ok || !validUnit(slice) || strings.Contains("-"+name+"-", "--") {
		return "", errkind.Invalid.Errorf(
			"cgroup parent %q is not the name of a slice, such as kubepods.slice, which the systemd driver needs", slice)
	}
	var dir strings.Builder
	for i, c := range name + "-" {
		if c == '-' {
			dir.WriteString("/" + name[:i] + ".slice")
		}
	}
	return dir.String(), nil
}

// ScopeName returns the unit prefix-name.scope.
func ScopeName(prefix, name string) (string, error) {
	if prefix != "" {
		name = prefix + "-" + name
	}
	// A container's ID may hold a plus, which a unit's name spells as an escape.
	scope := strings.ReplaceAll(name, "+", `\x2b`) + ".scope"
	if strings.HasSuffix(name, ".slice") || !validUnit(scope) {
		return "", errkind.Invalid.Errorf("%q cannot be the name of a systemd scope", name)
	}
	return scope, nil
}

// validUnit reports whether name is that of a unit and also of its directory.
// systemd renames the directory of one that could be taken for a control file.
func validUnit(name string) bool {
	const allowed = `abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_.\`
	switch stem, _, _ := strings.Cut(name, "."); stem {
	case "", "blkio", "cgroup", "cpu", "cpuacct", "cpuset", "devices", "io", "memory", "pids":
		return false
	}
	return len(name) <= maxUnitName && name[0] != '_' && strings.Trim(name, allowed) == ""
}
