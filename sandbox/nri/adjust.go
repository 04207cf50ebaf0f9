package nri

import (
	"cmp"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/containerd/nri/pkg/api"
	specs "github.com/opencontainers/runtime-spec/specs-go"
	"tags.cncf.io/container-device-interface/pkg/cdi"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/sandbox/internal/limits"
)

// adjust applies the plugins' combined adjustment, but for the environment. It replaces lists and
// maps and never writes into them, since other containers' specs may share them.
func (p *Plugins) adjust(spec *specs.Spec, a *api.ContainerAdjustment) error {
	spec.Annotations = editMap(spec.Annotations, a.GetAnnotations(), func(value string) string { return value })
	adjustProcess(spec.Process, a)
	adjustMounts(spec, a.GetMounts())
	adjustHooks(spec, a.GetHooks())
	if err := adjustLinux(spec.Linux, a.GetLinux()); err != nil {
		return err
	}
	return p.addCDIDevices(spec, a.GetCDIDevices())
}

// editList returns list without the items whose keys the changes name, and with the changes
// that are not removals.
func editList[Item, Change any](list []Item, changes []Change, keyOf func(Item) string, convert func(Change) Item) []Item {
	if len(changes) == 0 {
		return list
	}
	list = slices.Clone(list)
	for _, change := range changes {
		item := convert(change)
		key, remove := api.IsMarkedForRemoval(keyOf(item))
		list = slices.DeleteFunc(list, func(other Item) bool { return keyOf(other) == key })
		if !remove {
			list = append(list, item)
		}
	}
	return list
}

// editMap is editList for a map. A key may be both removed and set.
func editMap[Value, Change any](values map[string]Value, changes map[string]Change, convert func(Change) Value) map[string]Value {
	if len(changes) == 0 {
		return values
	}
	edited := map[string]Value{}
	maps.Copy(edited, values)
	for key := range changes {
		delete(edited, api.ClearRemovalMarker(key))
	}
	for key, change := range changes {
		if _, remove := api.IsMarkedForRemoval(key); !remove {
			edited[key] = convert(change)
		}
	}
	return edited
}

func adjustProcess(process *specs.Process, a *api.ContainerAdjustment) {
	if args := a.GetArgs(); len(args) > 0 {
		process.Args = args
	}
	process.Rlimits = editList(process.Rlimits, a.GetRlimits(), func(l specs.POSIXRlimit) string { return l.Type },
		func(l *api.POSIXRlimit) specs.POSIXRlimit {
			return specs.POSIXRlimit{Type: l.GetType(), Hard: l.GetHard(), Soft: l.GetSoft()}
		})
	linux := a.GetLinux()
	process.OOMScoreAdj = cmp.Or(linux.GetOomScoreAdj().Get(), process.OOMScoreAdj)
	if scheduler := linux.GetScheduler(); scheduler != nil {
		process.Scheduler = scheduler.ToOCI()
	}
	if priority := linux.GetIoPriority(); priority != nil {
		if process.IOPriority = priority.ToOCI(); process.IOPriority != nil && process.IOPriority.Class == "" {
			process.IOPriority = nil
		}
	}
}

func adjustMounts(spec *specs.Spec, mounts []*api.Mount) {
	if len(mounts) == 0 {
		return
	}
	spec.Mounts = editList(spec.Mounts, mounts, func(m specs.Mount) string { return m.Destination }, func(m *api.Mount) specs.Mount {
		var propagation string
		mount := m.ToOCI(&propagation)
		// Mounts propagate only as far as the root lets them.
		if root := &spec.Linux.RootfsPropagation; propagation == "rshared" || propagation == "rslave" && *root != "rshared" {
			*root = propagation
		}
		return mount
	})
	depth := func(m specs.Mount) int { return strings.Count(path.Clean(m.Destination), "/") }
	slices.SortStableFunc(spec.Mounts, func(a, b specs.Mount) int { return depth(a) - depth(b) })
}

func adjustHooks(spec *specs.Spec, added *api.Hooks) {
	if added.Hooks() == nil {
		return
	}
	hooks := *cmp.Or(spec.Hooks, &specs.Hooks{})
	for list, more := range map[*[]specs.Hook][]*api.Hook{
		&hooks.Prestart:        added.GetPrestart(), //nolint:staticcheck // Deprecated, and still in NRI.
		&hooks.CreateRuntime:   added.GetCreateRuntime(),
		&hooks.CreateContainer: added.GetCreateContainer(),
		&hooks.StartContainer:  added.GetStartContainer(),
		&hooks.Poststart:       added.GetPoststart(),
		&hooks.Poststop:        added.GetPoststop(),
	} {
		for _, hook := range more {
			*list = append(slices.Clip(*list), hook.ToOCI())
		}
	}
	spec.Hooks = &hooks
}

func adjustLinux(linux *specs.Linux, a *api.LinuxContainerAdjustment) error {
	change, err := resourcesFrom(a.GetResources())
	if err != nil {
		return err
	}
	linux.Resources = limits.Merge(linux.Resources, change)
	linux.Devices = editList(linux.Devices, a.GetDevices(), func(d specs.LinuxDevice) string { return d.Path }, (*api.LinuxDevice).ToOCI)
	for _, d := range a.GetDevices() {
		if _, remove := d.IsMarkedForRemoval(); !remove {
			linux.Resources.Devices = append(linux.Resources.Devices,
				specs.LinuxDeviceCgroup{Allow: true, Type: d.GetType(), Major: new(d.GetMajor()), Minor: new(d.GetMinor()), Access: d.AccessString()})
		}
	}
	linux.CgroupsPath = cmp.Or(a.GetCgroupsPath(), linux.CgroupsPath)
	linux.Namespaces = editList(linux.Namespaces, a.GetNamespaces(), func(n specs.LinuxNamespace) string { return string(n.Type) },
		func(n *api.LinuxNamespace) specs.LinuxNamespace {
			return specs.LinuxNamespace{Type: specs.LinuxNamespaceType(n.GetType()), Path: n.GetPath()}
		})
	linux.Sysctl = editMap(linux.Sysctl, a.GetSysctl(), func(value string) string { return value })
	linux.NetDevices = editMap(linux.NetDevices, a.GetNetDevices(), (*api.LinuxNetDevice).ToOCI)
	if policy := a.GetMemoryPolicy(); policy != nil {
		if linux.MemoryPolicy = policy.ToOCI(); linux.MemoryPolicy != nil && linux.MemoryPolicy.Mode == "" {
			linux.MemoryPolicy = nil
		}
	}
	if policy := a.GetSeccompPolicy(); policy != nil {
		linux.Seccomp = seccompFrom(policy)
	}
	if rdt := a.GetRdt(); rdt != nil {
		linux.IntelRdt = rdtFrom(rdt, linux.IntelRdt)
	}
	return nil
}

// resourcesFrom refuses classes, which name entries of a configuration that cri-oci does not have.
func resourcesFrom(r *api.LinuxResources) (*specs.LinuxResources, error) {
	if class := r.GetBlockioClass().GetValue(); class != "" {
		return nil, errkind.Unsupported.Errorf("block I/O class %q is not defined: cri-oci has no such classes", class)
	}
	if class := r.GetRdtClass().GetValue(); class != "" {
		return nil, errkind.Unsupported.Errorf("RDT class %q is not defined: set the CLOS ID instead", class)
	}
	return r.ToOCI(), nil
}

func seccompFrom(policy *api.LinuxSeccomp) *specs.LinuxSeccomp {
	seccomp := &specs.LinuxSeccomp{
		DefaultAction:    specs.LinuxSeccompAction(policy.GetDefaultAction()),
		ListenerPath:     policy.GetListenerPath(),
		ListenerMetadata: policy.GetListenerMetadata(),
		Syscalls:         api.ToOCILinuxSyscalls(policy.GetSyscalls()),
	}
	if errno := policy.GetDefaultErrno(); errno != nil {
		seccomp.DefaultErrnoRet = new(uint(errno.GetValue()))
	}
	for _, arch := range policy.GetArchitectures() {
		seccomp.Architectures = append(seccomp.Architectures, specs.Arch(arch))
	}
	for _, flag := range policy.GetFlags() {
		seccomp.Flags = append(seccomp.Flags, specs.LinuxSeccompFlag(flag))
	}
	return seccomp
}

func rdtFrom(change *api.LinuxRdt, old *specs.LinuxIntelRdt) *specs.LinuxIntelRdt {
	if change.GetRemove() {
		old = nil
	}
	id, schemata, monitor := change.GetClosId().Get(), change.GetSchemata().Get(), change.GetEnableMonitoring().Get()
	if id == nil && schemata == nil && monitor == nil {
		return old
	}
	rdt := *cmp.Or(old, &specs.LinuxIntelRdt{})
	rdt.ClosID = *cmp.Or(id, &rdt.ClosID)
	rdt.Schemata = *cmp.Or(schemata, &rdt.Schemata)
	rdt.EnableMonitoring = *cmp.Or(monitor, &rdt.EnableMonitoring)
	return &rdt
}

func (p *Plugins) addCDIDevices(spec *specs.Spec, devices []*api.CDIDevice) error {
	if len(devices) == 0 {
		return nil
	}
	dirs := cdi.DefaultSpecDirs
	if p.options.CDISpecDirs != nil {
		dirs = p.options.CDISpecDirs()
	}
	registry, err := cdi.NewCache(cdi.WithAutoRefresh(false), cdi.WithSpecDirs(dirs...))
	if err != nil {
		return fmt.Errorf("read the CDI specifications: %w", err)
	}
	names := make([]string, len(devices))
	for i, device := range devices {
		names[i] = device.GetName()
	}
	_, err = registry.InjectDevices(spec, names...)
	return err
}
