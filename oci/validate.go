package oci

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/idmap"
	"github.com/cri-oci/cri-oci/internal/problems"
	"github.com/cri-oci/cri-oci/oci/internal/launch"
	"github.com/cri-oci/cri-oci/oci/internal/namespace"
	"github.com/cri-oci/cri-oci/oci/internal/rdt"
	"github.com/cri-oci/cri-oci/oci/internal/rootfs"
	"github.com/cri-oci/cri-oci/oci/internal/seccomp"
)

// Validate lists every problem of spec that needs no look at the host, each with its field.
// The error's Unwrap method returns them one by one.
func Validate(spec *specs.Spec) error {
	l := findProblems(spec)
	if profile := linuxOf(spec).Seccomp; profile != nil {
		_, err := seccomp.Compile(profile)
		l.Check(err)
	}
	return l.Err()
}

func linuxOf(spec *specs.Spec) *specs.Linux {
	if spec.Linux == nil {
		return new(specs.Linux)
	}
	return spec.Linux
}

// findProblems leaves out the seccomp profile, which is checked by compiling it.
func findProblems(spec *specs.Spec) (l problems.List) {
	linux := linuxOf(spec)
	version, ok := parseSpecVersion(spec.Version)
	if !ok || version[0] != specs.VersionMajor {
		l.Add("ociVersion", "%q is not a version 1.x.y of the specification", spec.Version)
	}
	for i, present := range []bool{spec.Windows != nil, spec.Solaris != nil, spec.ZOS != nil, spec.FreeBSD != nil, spec.VM != nil} {
		if present {
			l.Add([]string{"windows", "solaris", "zos", "freebsd", "vm"}[i], "is not supported: this is a runtime for Linux containers")
		}
	}
	if spec.Root == nil || spec.Root.Path == "" {
		l.Add("root.path", "is missing")
	}
	if p := spec.Process; p != nil {
		launch.Validate(&l, p)
		if p.Capabilities != nil && version.refusesUnknownCapability() {
			launch.ValidateCapabilities(&l, p.Capabilities)
		}
	}
	if _, ok := spec.Annotations[""]; ok {
		l.Add("annotations", "a key is empty")
	}
	for _, kind := range hookKinds {
		validateHookList(&l, "hooks."+string(kind), kind.in(spec.Hooks))
	}
	validateNamespaces(&l, spec, linux)
	validateFileSystem(&l, spec.Mounts, linux)
	validateDevices(&l, linux.Devices)
	launch.ValidateLinux(&l, linux)
	l.Check(rdt.Validate(linux.IntelRdt))
	return l
}

func validateHookList(l *problems.List, list string, hooks []specs.Hook) {
	for i, hook := range hooks {
		field := problems.Index(list, i)
		l.Absolute(field+".path", hook.Path)
		l.Text(field+".args", strings.Join(hook.Args, ""))
		launch.ValidateEnv(l, field+".env", hook.Env)
		if hook.Timeout != nil {
			l.Range(field+".timeout", int64(*hook.Timeout), 1, math.MaxInt32)
		}
	}
}

func validateNamespaces(l *problems.List, spec *specs.Spec, linux *specs.Linux) {
	for i, ns := range linux.Namespaces {
		field := problems.Index("linux.namespaces", i)
		problems.OneOf(l, field+".type", ns.Type, namespace.Types())
		if namespace.Has(linux.Namespaces[:i], ns.Type) {
			l.Add(field+".type", "%s is given twice", ns.Type)
		}
		if ns.Path != "" {
			l.Absolute(field+".path", ns.Path)
		}
	}
	has := func(kind specs.LinuxNamespaceType) bool { return namespace.Has(linux.Namespaces, kind) }
	checkIsolation(l, spec, has)
	const maxNameLength = 64
	if len(spec.Hostname) > maxNameLength {
		l.Add("hostname", "is longer than %d bytes", maxNameLength)
	}
	if len(spec.Domainname) > maxNameLength {
		l.Add("domainname", "is longer than %d bytes", maxNameLength)
	}
	l.Text("hostname", spec.Hostname)
	l.Text("domainname", spec.Domainname)
	validateUserNamespace(l, spec.Process, linux)
	for _, clock := range slices.Sorted(maps.Keys(linux.TimeOffsets)) {
		problems.OneOf(l, "linux.timeOffsets", clock, []string{"boottime", "monotonic"})
		l.Range("linux.timeOffsets."+clock+".nanosecs", int64(linux.TimeOffsets[clock].Nanosecs), 0, 999_999_999)
	}
	if ns, ok := namespace.Find(linux.Namespaces, specs.TimeNamespace); len(linux.TimeOffsets) > 0 && (!ok || ns.Path != "") {
		l.Add("linux.timeOffsets", "needs a new time namespace")
	}
	for _, name := range slices.Sorted(maps.Keys(linux.NetDevices)) {
		if inside := linux.NetDevices[name].Name; !isDeviceName(name) || inside != "" && !isDeviceName(inside) {
			l.Add("linux.netDevices", "%q or its new name %q cannot name a network device", name, inside)
		}
	}
}

func isDeviceName(name string) bool {
	return strings.Trim(name, ".") != "" && len(name) < 16 && !strings.ContainsAny(name, "/: \t\n\x00")
}

// checkIsolation notes the settings that would change the host, for want of a namespace.
func checkIsolation(l *problems.List, spec *specs.Spec, has func(specs.LinuxNamespaceType) bool) {
	linux := linuxOf(spec)
	needs := func(field string, used bool, kind specs.LinuxNamespaceType) {
		if used && !has(kind) {
			l.Add(field, "needs a %s namespace other than the host's", kind)
		}
	}
	needs("hostname", spec.Hostname != "", specs.UTSNamespace)
	needs("domainname", spec.Domainname != "", specs.UTSNamespace)
	needs("linux.netDevices", len(linux.NetDevices) > 0, specs.NetworkNamespace)
	for _, key := range slices.Sorted(maps.Keys(linux.Sysctl)) {
		if err := namespace.CheckSysctl(key, has); err != nil {
			l.Add("linux.sysctl", "%v", err)
		}
	}
}

func validateUserNamespace(l *problems.List, p *specs.Process, linux *specs.Linux) {
	idmap.Validate(l, "linux.uidMappings", linux.UIDMappings)
	idmap.Validate(l, "linux.gidMappings", linux.GIDMappings)
	ns, ok := namespace.Find(linux.Namespaces, specs.UserNamespace)
	if !ok && len(linux.UIDMappings)+len(linux.GIDMappings) > 0 {
		l.Add("linux.uidMappings", "needs a user namespace")
	}
	if !ok || ns.Path != "" {
		return
	}
	mapped := func(field string, mappings []specs.LinuxIDMapping, id uint32) {
		if !idmap.Maps(mappings, id) {
			l.Add(field, "the user namespace does not map ID %d", id)
		}
	}
	mapped("linux.uidMappings", linux.UIDMappings, 0)
	mapped("linux.gidMappings", linux.GIDMappings, 0)
	if p != nil {
		mapped("process.user.uid", linux.UIDMappings, p.User.UID)
		mapped("process.user.gid", linux.GIDMappings, p.User.GID)
		for i, gid := range p.User.AdditionalGids {
			mapped(problems.Index("process.user.additionalGids", i), linux.GIDMappings, gid)
		}
	}
}

func validateFileSystem(l *problems.List, mounts []specs.Mount, linux *specs.Linux) {
	for i, m := range mounts {
		field := problems.Index("mounts", i)
		if m.Destination == "" {
			l.Add(field+".destination", "is missing")
		}
		l.Text(field, m.Destination+m.Source+m.Type+strings.Join(m.Options, ""))
		idmap.Validate(l, field+".uidMappings", m.UIDMappings)
		idmap.Validate(l, field+".gidMappings", m.GIDMappings)
		if err := rootfs.Check(m, namespace.Has(linux.Namespaces, specs.UserNamespace)); err != nil {
			l.Check(fmt.Errorf("%s.%w", field, err))
		}
	}
	for i, name := range linux.MaskedPaths {
		l.Absolute(problems.Index("linux.maskedPaths", i), name)
	}
	for i, name := range linux.ReadonlyPaths {
		l.Absolute(problems.Index("linux.readonlyPaths", i), name)
	}
	if _, ok := rootfs.ParsePropagation(linux.RootfsPropagation); !ok && linux.RootfsPropagation != "" {
		l.Add("linux.rootfsPropagation", "%q is not shared, slave, private or unbindable", linux.RootfsPropagation)
	}
}

func validateDevices(l *problems.List, devices []specs.LinuxDevice) {
	for i, d := range devices {
		field := problems.Index("linux.devices", i)
		l.Absolute(field+".path", d.Path)
		problems.OneOf(l, field+".type", d.Type, []string{"c", "b", "u", "p"})
		l.Range(field+".major", d.Major, 0, 1<<12-1)
		l.Range(field+".minor", d.Minor, 0, 1<<20-1)
		if d.UID != nil {
			l.Range(field+".uid", int64(*d.UID), 0, idmap.MaxID)
		}
		if d.GID != nil {
			l.Range(field+".gid", int64(*d.GID), 0, idmap.MaxID)
		}
	}
}
