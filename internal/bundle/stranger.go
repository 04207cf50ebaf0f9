package bundle

import (
	"encoding/json"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/bundle/profile"
	"github.com/cri-oci/cri-oci/internal/problems"
	"github.com/cri-oci/cri-oci/internal/rlimit"
	"github.com/cri-oci/cri-oci/oci"
)

// harmless are the keys of each section that a stranger may set to anything. Those in neither
// this list nor [Bundle.isHarmless] are refused, so a field of a later specification is refused too.
var harmless = map[string][]string{
	"hooks":   {"startContainer"},
	"process": {"terminal", "consoleSize", "user", "args", "env", "cwd", "noNewPrivileges", "execCPUAffinity"},
	"linux":   {"maskedPaths", "readonlyPaths", "sysctl", "personality", "timeOffsets"},
}

// confine takes out of a pulled bundle's spec all that the host replaces, refuses what is left
// that goes beyond the default profile, and adds the isolation that it lacks.
func (b *Bundle) confine(host *hostSettings, chosen profile.Name) error {
	var l problems.List
	keys := map[string][]string{}
	err := b.edit(func(name string, section object) {
		maps.DeleteFunc(section, func(key string, _ json.RawMessage) bool { return host.sections[name][key] != nil })
		if name == "process" && chosen != "" {
			delete(section, "capabilities") // every profile brings its own
		}
		keys[name] = slices.Sorted(maps.Keys(section))
	})
	if err != nil {
		return err
	}
	for _, name := range hostSections {
		for _, key := range keys[name] {
			if field := name + "." + key; !slices.Contains(harmless[name], key) && !b.isHarmless(field) {
				refuse(&l, field)
			}
		}
	}
	b.checkMounts(&l, host.mounts)
	b.checkPoints(&l, host.mounts)
	b.checkLayout(&l)
	joined := host.joined()
	if len(b.Spec.Linux.Sysctl) > 0 && len(joined) > 0 {
		refuse(&l, "linux.sysctl")
	}
	if b.Spec.Hostname+b.Spec.Domainname != "" && slices.Contains(joined, specs.UTSNamespace) {
		l.Add("hostname", "a pulled bundle may not rename the UTS namespace that it joins")
	}
	if len(b.Draft.PreCreate) > 0 {
		l.Add("events.pre-create", "a pulled bundle runs nothing on the host")
	}
	if b.profile == profile.Privileged && chosen == "" {
		refuse(&l, "profile")
	}
	if r := b.Spec.Linux.Resources; chosen == profile.Untrusted && r != nil && !withinUntrusted(r.Pids) {
		r.Pids = nil // only the host may go beyond the profile's limit
	}
	profile.Isolate(b.Spec)
	return l.Err()
}

func withinUntrusted(pids *specs.LinuxPids) bool {
	return pids != nil && pids.Limit != nil && *pids.Limit >= 0 && *pids.Limit <= profile.UntrustedPIDs
}

func refuse(l *problems.List, field string) {
	l.Add(field, "a pulled bundle gets this only from the host's %s", RuntimeFile)
}

func (b *Bundle) checkMounts(l *problems.List, granted []hostMount) {
	for i, m := range b.Spec.Mounts {
		replaced := slices.ContainsFunc(granted, func(h hostMount) bool { return h.Destination != "" && samePlace(h.Destination, m.Destination) })
		// The host's mount replaces only the first at its place.
		if first := indexAt(b.Spec.Mounts, m.Destination) == i; (!replaced || !first) && !b.isOwnMount(m) {
			refuse(l, problems.Index("mounts", i)+" ("+m.Destination+")")
		}
	}
	for i, m := range granted {
		if isBind(m.spec()) && !filepath.IsAbs(m.Source) {
			l.Add(RuntimeFile+": "+problems.Index("mounts", i)+".source", "must be absolute: inside a pulled bundle, a stranger chose where a path leads")
		}
	}
}

// checkLayout refuses links that the container could point at the host's root, or at other settings.
func (b *Bundle) checkLayout(l *problems.List) {
	if err := b.CheckCovered(); err != nil {
		l.Add("root.path", "%v", err)
	} else if root, _ := b.Contains(b.RootPath()); root != filepath.Clean(b.Spec.Root.Path) || strings.Contains(root, "/") || b.configIsLink() {
		l.Add("root.path", "a pulled bundle must have its root and its %s at its top, and neither may be a link", ConfigFile)
	}
}

// checkPoints keeps a stranger from moving the host's view of the kernel away from the masks.
func (b *Bundle) checkPoints(l *problems.List, mounts []hostMount) {
	masked := map[string]string{"proc": "/proc", "sysfs": "/sys"}
	for i, point := range b.points {
		for _, m := range mounts {
			if place := masked[m.Type]; place != "" && m.Name != "" && m.Name == point.Name && point.Path != place {
				l.Add(problems.Index("mounts", i)+".path", "a pulled bundle must have the host's %s on %s", m.Type, place)
			}
		}
	}
}

// joined returns the namespaces that the host makes the container share with others.
func (h *hostSettings) joined() (types []specs.LinuxNamespaceType) {
	namespaces, _ := recode[[]specs.LinuxNamespace](h.sections["linux"]["namespaces"]) // checked when it was read
	for _, ns := range namespaces {
		if hasPath(ns) {
			types = append(types, ns.Type)
		}
	}
	return types
}

func hasPath(ns specs.LinuxNamespace) bool { return ns.Path != "" }

// reassert gives the host the last word over a stranger's own profile and further processes.
func (b *Bundle) reassert(host *hostSettings, chosen profile.Name) error {
	if host.sections["process"].has("user") {
		for i := range b.Draft.Processes {
			b.Draft.Processes[i].User = b.Spec.Process.User
		}
	}
	if chosen != "" || b.profile == "" {
		return nil
	}
	return b.replaceKeys(host)
}

// isHarmless reports whether a field that can do harm has a value that cannot.
func (b *Bundle) isHarmless(field string) bool {
	p, linux := b.Spec.Process, b.Spec.Linux
	switch field {
	case "process.capabilities":
		c := p.Capabilities
		return c == nil || isStandard(slices.Concat(c.Bounding, c.Permitted, c.Effective, c.Inheritable, c.Ambient))
	case "process.rlimits":
		return !slices.ContainsFunc(p.Rlimits, raisesLimit)
	case "process.oomScoreAdj":
		return *p.OOMScoreAdj >= 0
	case "linux.namespaces":
		return !slices.ContainsFunc(linux.Namespaces, hasPath)
	case "linux.seccomp":
		return linux.Seccomp.ListenerPath == ""
	case "linux.rootfsPropagation":
		return !strings.HasSuffix(linux.RootfsPropagation, "shared")
	case "linux.resources":
		return onlyRestricts(*linux.Resources)
	}
	return false
}

func (b *Bundle) configIsLink() bool {
	config, _ := b.Contains(ConfigFile)
	return config != ConfigFile
}

func isStandard(capabilities []string) bool {
	standard := oci.DefaultSpec().Process.Capabilities.Bounding
	return !slices.ContainsFunc(capabilities, func(name string) bool { return !slices.Contains(standard, name) })
}

func raisesLimit(limit specs.POSIXRlimit) bool {
	var own unix.Rlimit
	return unix.Prlimit(0, slices.Index(rlimit.Names, limit.Type), nil, &own) != nil || limit.Hard > own.Max
}

// onlyRestricts reports whether nothing is left of r once its plain upper limits are taken out.
func onlyRestricts(r specs.LinuxResources) bool {
	r.Pids, r.HugepageLimits = nil, nil
	r.Devices = slices.DeleteFunc(slices.Clone(r.Devices), func(rule specs.LinuxDeviceCgroup) bool { return !rule.Allow })
	if r.Memory != nil && *r.Memory == (specs.LinuxMemory{Limit: r.Memory.Limit, Swap: r.Memory.Swap}) {
		r.Memory = nil
	}
	if r.CPU != nil && *r.CPU == (specs.LinuxCPU{Quota: r.CPU.Quota, Period: r.CPU.Period}) {
		r.CPU = nil
	}
	left, err := recode[object](r)
	return err == nil && len(left) == 0
}

// isOwnMount reports whether a mount shows nothing of the host: a private file system, a view of
// the kernel where the masks expect it, or a part of the bundle.
func (b *Bundle) isOwnMount(m specs.Mount) bool {
	has := func(options ...string) bool {
		return slices.ContainsFunc(m.Options, func(option string) bool { return slices.Contains(options, option) })
	}
	readOnly := has("ro") && !has("rw", "rrw")
	switch {
	case has("remount", "shared", "rshared", "idmap", "ridmap") || len(m.UIDMappings)+len(m.GIDMappings) > 0:
		return false
	case has("tmpcopyup"):
		return false // the runtime would copy, outside the container's limits and before the masks
	case m.Type == "bind" || has("bind", "rbind"):
		source, inside := b.Contains(m.Source)
		// Only a name at the top cannot be swapped for a link to the host, by this container or another.
		// The root holds the container's mounts by then, and a copy of its /proc would have no masks.
		root, _ := b.Contains(b.RootPath())
		return inside && source == m.Source && !strings.Contains(source, "/") && source != ConfigFile && source != root
	case m.Type == "proc":
		return m.Destination == "/proc"
	case m.Type == "sysfs":
		return m.Destination == "/sys" && readOnly
	case m.Type == "cgroup" || m.Type == "cgroup2":
		return readOnly
	}
	return m.Type == "tmpfs" || m.Type == "devpts" || m.Type == "mqueue"
}
