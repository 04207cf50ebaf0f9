package bundle

import (
	"cmp"
	"encoding/json"
	"maps"
	"os"
	"strconv"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/problems"
	"github.com/cri-oci/cri-oci/internal/rlimit"
)

// draftHost is a runtime.json as the 2015 draft spells it. There, zero means "not set".
// It also reads what only the current spelling can say: the bundle chooses the spelling, and
// that must not void a setting of the host's.
type draftHost struct {
	Process specs.Process `json:"process"`
	Hooks   specs.Hooks   `json:"hooks"`
	Linux   struct {
		specs.Linux // for the fields that came after the draft

		Rlimits             []draftRlimit                 `json:"rlimits"`
		Resources           draftResources                `json:"resources"`
		Namespaces          []struct{ Type, Path string } `json:"namespaces"`
		Devices             []draftDevice                 `json:"devices"`
		Capabilities        []string                      `json:"capabilities"`
		ApparmorProfile     string                        `json:"apparmorProfile"`
		SelinuxProcessLabel string                        `json:"selinuxProcessLabel"`
		Seccomp             draftSeccomp                  `json:"seccomp"`
	} `json:"linux"`
}

// nameOrNumber is a field that the draft's prose writes as a string and its Go types as a number.
type nameOrNumber struct {
	name   string
	number int
}

func (n nameOrNumber) String() string { return cmp.Or(n.name, strconv.Itoa(n.number)) }

func (n *nameOrNumber) UnmarshalJSON(text []byte) error {
	if json.Unmarshal(text, &n.name) == nil {
		return nil
	}
	return decodePart(text, &n.number)
}

type draftRlimit struct {
	Type nameOrNumber `json:"type"`
	Hard uint64       `json:"hard"`
	Soft uint64       `json:"soft"`
}

type draftDevice struct {
	Path, Permissions string
	Type              nameOrNumber
	Major, Minor      int64
	FileMode          *os.FileMode
	UID, GID          *uint32
}

type draftSeccomp struct {
	specs.LinuxSeccomp
	Syscalls []struct {
		specs.LinuxSyscall
		Name string
	} `json:"syscalls"`
}

// readDraft fills the host's sections from the file, in the current spelling.
func (h *hostSettings) readDraft(file *document, l *problems.List) error {
	var draft draftHost
	if err := decode(file, &draft); err != nil {
		return err
	}
	linux := draft.linux(l)
	if linux.Resources != nil && !file.section("linux").has("resources") {
		h.deviceRules, linux.Resources = linux.Resources.Devices, nil
	}
	hooks, hooksErr := recode[object](draftHostHooks(draft.Hooks))
	linuxKeys, linuxErr := recode[object](linux)
	process, processErr := recode[object](draft.process())
	delete(process, "user") // these two are never left out, and are not the host's
	delete(process, "cwd")
	maps.Copy(process, file.section("process"))
	keepEmptyLists(hooks, file.section("hooks"))
	keepEmptyLists(linuxKeys, file.section("linux"))
	h.sections = map[string]object{"hooks": hooks, "process": process, "linux": linuxKeys}
	return cmp.Or(hooksErr, linuxErr, processErr)
}

// keepEmptyLists puts back what encoding left out: an empty list takes away the bundle's.
// Only the namespaces stay, since a draft that names none expects the standard ones.
func keepEmptyLists(converted, written object) {
	for key, value := range written {
		var list []json.RawMessage
		if json.Unmarshal(value, &list) == nil && list != nil && len(list) == 0 && key != "namespaces" {
			converted[key] = value
		}
	}
}

func (d *draftHost) linux(l *problems.List) specs.Linux {
	linux := d.Linux.Linux
	linux.Seccomp, linux.Resources = d.Linux.Seccomp.current(), d.Linux.Resources.current(l)
	for _, ns := range d.Linux.Namespaces {
		linux.Namespaces = append(linux.Namespaces, specs.LinuxNamespace{Type: draftNamespace(ns.Type), Path: ns.Path})
	}
	for _, device := range d.Linux.Devices {
		device.addTo(&linux)
	}
	if resources, _ := recode[object](linux.Resources); len(resources) == 0 {
		linux.Resources = nil // so that those of config.json stay
	}
	return linux
}

// process returns the settings that have since moved from the Linux section to the process.
func (d *draftHost) process() specs.Process {
	process := specs.Process{ApparmorProfile: d.Linux.ApparmorProfile, SelinuxLabel: d.Linux.SelinuxProcessLabel}
	if d.Linux.Capabilities != nil {
		process.Capabilities = draftCapabilities(d.Linux.Capabilities)
	}
	for _, limit := range d.Linux.Rlimits {
		name := limit.Type.String()
		if n := limit.Type.number; limit.Type.name == "" && n >= 0 && n < len(rlimit.Names) {
			name = rlimit.Names[n]
		}
		process.Rlimits = append(process.Rlimits, specs.POSIXRlimit{Type: name, Hard: limit.Hard, Soft: limit.Soft})
	}
	return process
}

func (s draftSeccomp) current() *specs.LinuxSeccomp {
	if s.DefaultAction == "" && len(s.Syscalls) == 0 {
		return nil
	}
	profile := s.LinuxSeccomp
	for _, call := range s.Syscalls {
		if call.Name != "" {
			call.Names = append(call.Names, call.Name)
		}
		profile.Syscalls = append(profile.Syscalls, call.LinuxSyscall)
	}
	return &profile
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
