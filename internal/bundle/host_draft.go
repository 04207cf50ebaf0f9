package bundle

import (
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"strconv"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/problems"
	"github.com/cri-oci/cri-oci/internal/rlimit"
)

// draftHost is a runtime.json as the 2015 draft spells it. There, zero means "not set".
type draftHost struct {
	Hooks specs.Hooks `json:"hooks"`
	Linux struct {
		UIDMappings []specs.LinuxIDMapping `json:"uidMappings"`
		GIDMappings []specs.LinuxIDMapping `json:"gidMappings"`
		Rlimits     []struct {
			Type       nameOrNumber
			Hard, Soft uint64
		} `json:"rlimits"`
		Sysctl              map[string]string             `json:"sysctl"`
		Resources           draftResources                `json:"resources"`
		Namespaces          []struct{ Type, Path string } `json:"namespaces"`
		Devices             []draftDevice                 `json:"devices"`
		Capabilities        []string                      `json:"capabilities"`
		ApparmorProfile     string                        `json:"apparmorProfile"`
		SelinuxProcessLabel string                        `json:"selinuxProcessLabel"`
		Seccomp             draftSeccomp                  `json:"seccomp"`
		RootfsPropagation   string                        `json:"rootfsPropagation"`
	} `json:"linux"`
}

// nameOrNumber is a field that the draft's prose writes as a string and its Go types as a number.
type nameOrNumber struct {
	name   string
	number int
}

func (n *nameOrNumber) UnmarshalJSON(text []byte) error {
	if json.Unmarshal(text, &n.name) == nil {
		return nil
	}
	return json.Unmarshal(text, &n.number)
}

type draftDevice struct {
	Path, Permissions string
	Type              nameOrNumber
	Major, Minor      int64
	FileMode          *os.FileMode
	UID, GID          *uint32
}

type draftSeccomp struct {
	DefaultAction specs.LinuxSeccompAction
	Syscalls      []struct {
		Name   string
		Action specs.LinuxSeccompAction
		Args   []specs.LinuxSeccompArg
	}
}

type draftResources struct {
	DisableOOMKiller bool
	Memory           struct{ Limit, Reservation, Swap, Kernel, Swappiness int64 }
	CPU              struct {
		Shares, Period, RealtimePeriod uint64
		Quota, RealtimeRuntime         int64
		Cpus, Mems                     string
	}
	BlockIO struct {
		BlkioWeight                                               uint16
		BlkioWeightDevice                                         string
		BlkioThrottleReadBpsDevice, BlkioThrottleWriteBpsDevice   string
		BlkioThrottleReadIopsDevice, BlkioThrottleWriteIopsDevice string
	}
	HugepageLimits []specs.LinuxHugepageLimit
	Network        struct {
		ClassID    string
		Priorities []specs.LinuxInterfacePriority
	}
}

// readDraftHost returns the sections of the file in the current spelling.
func readDraftHost(file *document) (object, error) {
	var draft draftHost
	if err := decode(file, &draft); err != nil {
		return nil, err
	}
	var l problems.List
	from := draft.Linux
	linux := specs.Linux{
		UIDMappings: from.UIDMappings, GIDMappings: from.GIDMappings, Sysctl: from.Sysctl,
		RootfsPropagation: from.RootfsPropagation, Seccomp: from.Seccomp.current(), Resources: from.Resources.current(&l),
	}
	for _, ns := range from.Namespaces {
		linux.Namespaces = append(linux.Namespaces, specs.LinuxNamespace{Type: draftNamespace(ns.Type), Path: ns.Path})
	}
	for _, device := range from.Devices {
		device.addTo(&linux)
	}
	if resources, _ := recode[object](linux.Resources); len(resources) == 0 {
		linux.Resources = nil // so that those of config.json stay
	}
	process := specs.Process{ApparmorProfile: from.ApparmorProfile, SelinuxLabel: from.SelinuxProcessLabel}
	if from.Capabilities != nil {
		process.Capabilities = draftCapabilities(from.Capabilities)
	}
	for _, limit := range from.Rlimits {
		name := cmp.Or(limit.Type.name, strconv.Itoa(limit.Type.number))
		if n := limit.Type.number; limit.Type.name == "" && n >= 0 && n < len(rlimit.Names) {
			name = rlimit.Names[n]
		}
		process.Rlimits = append(process.Rlimits, specs.POSIXRlimit{Type: name, Hard: limit.Hard, Soft: limit.Soft})
	}
	processKeys, err := recode[object](process)
	delete(processKeys, "user") // these two are never left out, and are not the host's
	delete(processKeys, "cwd")
	//nolint:staticcheck // the draft has no later kind of hook
	hooks := specs.Hooks{Prestart: draftHooks(draft.Hooks.Prestart), Poststop: draftHooks(draft.Hooks.Poststop)}
	return object{"hooks": encode(hooks), "process": encode(processKeys), "linux": encode(linux)}, problems.Of(err, l.Err())
}

func (s draftSeccomp) current() *specs.LinuxSeccomp {
	if s.DefaultAction == "" && len(s.Syscalls) == 0 {
		return nil
	}
	profile := &specs.LinuxSeccomp{DefaultAction: s.DefaultAction}
	for _, call := range s.Syscalls {
		profile.Syscalls = append(profile.Syscalls, specs.LinuxSyscall{Names: []string{call.Name}, Action: call.Action, Args: call.Args})
	}
	return profile
}

// addTo adds the node and its rule. A number of -1 stands for all, and so makes only a rule.
func (d draftDevice) addTo(linux *specs.Linux) {
	kind := cmp.Or(d.Type.name, string(rune(d.Type.number)))
	if d.Major >= 0 && d.Minor >= 0 && d.Path != "" {
		linux.Devices = append(linux.Devices, specs.LinuxDevice{
			Path: d.Path, Type: kind, Major: d.Major, Minor: d.Minor, FileMode: d.FileMode, UID: d.UID, GID: d.GID,
		})
	}
	if d.Permissions != "" && kind != "p" {
		number := func(n int64) *int64 { return unless(-1, n) }
		linux.Resources.Devices = append(linux.Resources.Devices, specs.LinuxDeviceCgroup{
			Allow: true, Type: strings.Replace(kind, "u", "c", 1), Major: number(d.Major), Minor: number(d.Minor), Access: d.Permissions,
		})
	}
}

// unless returns a pointer to value, or nil if it is the one that means "not set".
func unless[T comparable](unset, value T) *T {
	if value == unset {
		return nil
	}
	return &value
}

func (r draftResources) current(l *problems.List) *specs.LinuxResources {
	memory := specs.LinuxMemory{
		Limit: unless(0, r.Memory.Limit), Reservation: unless(0, r.Memory.Reservation), Swap: unless(0, r.Memory.Swap),
		Kernel:     unless(0, r.Memory.Kernel), //nolint:staticcheck // it is the executor's to honour or refuse
		Swappiness: unless(0, uint64(max(r.Memory.Swappiness, 0))), DisableOOMKiller: unless(false, r.DisableOOMKiller),
	}
	if r.Memory.Swap == -1 { // the draft's "no swap"; today -1 means "no limit"
		memory.Swap = memory.Limit
	}
	resources := &specs.LinuxResources{
		Memory: unless(specs.LinuxMemory{}, memory), HugepageLimits: r.HugepageLimits, BlockIO: r.blockIO(l),
		CPU: unless(specs.LinuxCPU{}, specs.LinuxCPU{
			Shares: unless(0, r.CPU.Shares), Quota: unless(0, r.CPU.Quota), Period: unless(0, r.CPU.Period), Cpus: r.CPU.Cpus, Mems: r.CPU.Mems,
			RealtimeRuntime: unless(0, r.CPU.RealtimeRuntime), RealtimePeriod: unless(0, r.CPU.RealtimePeriod),
		}),
	}
	if r.Network.ClassID != "" || len(r.Network.Priorities) > 0 {
		class, err := strconv.ParseUint(cmp.Or(r.Network.ClassID, "0"), 0, 32)
		if err != nil {
			l.Add(RuntimeFile+": linux.resources.network.classId", "%q is not a number of 32 bits", r.Network.ClassID)
		}
		resources.Network = &specs.LinuxNetwork{ClassID: unless(0, uint32(class)), Priorities: r.Network.Priorities}
	}
	return resources
}

func (r draftResources) blockIO(l *problems.List) *specs.LinuxBlockIO {
	if r.BlockIO == (draftResources{}).BlockIO {
		return nil
	}
	// Each of these is the text of a cgroup file: lines of "major:minor value".
	perDevice := func(field, text string) (devices []specs.LinuxThrottleDevice) {
		for line := range strings.Lines(strings.TrimSpace(text)) {
			var d specs.LinuxThrottleDevice
			if _, err := fmt.Sscanf(line, "%d:%d %d", &d.Major, &d.Minor, &d.Rate); err != nil {
				l.Add(RuntimeFile+": linux.resources.blockIO."+field, "%q is not \"major:minor value\"", line)
			}
			devices = append(devices, d)
		}
		return devices
	}
	io := &specs.LinuxBlockIO{
		Weight:                  unless(0, r.BlockIO.BlkioWeight),
		ThrottleReadBpsDevice:   perDevice("blkioThrottleReadBpsDevice", r.BlockIO.BlkioThrottleReadBpsDevice),
		ThrottleWriteBpsDevice:  perDevice("blkioThrottleWriteBpsDevice", r.BlockIO.BlkioThrottleWriteBpsDevice),
		ThrottleReadIOPSDevice:  perDevice("blkioThrottleReadIopsDevice", r.BlockIO.BlkioThrottleReadIopsDevice),
		ThrottleWriteIOPSDevice: perDevice("blkioThrottleWriteIopsDevice", r.BlockIO.BlkioThrottleWriteIopsDevice),
	}
	for _, d := range perDevice("blkioWeightDevice", r.BlockIO.BlkioWeightDevice) {
		io.WeightDevice = append(io.WeightDevice, specs.LinuxWeightDevice{LinuxBlockIODevice: d.LinuxBlockIODevice, Weight: new(uint16(min(d.Rate, 1<<16-1)))})
	}
	return io
}
