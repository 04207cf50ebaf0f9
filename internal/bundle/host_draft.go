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

		Rlimits []struct {
			Type       nameOrNumber
			Hard, Soft uint64
		} `json:"rlimits"`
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
	specs.LinuxSeccomp
	Syscalls []struct {
		specs.LinuxSyscall
		Name string
	} `json:"syscalls"`
}

// readDraftHost returns the sections of the file in the current spelling.
func readDraftHost(file *document) (object, error) {
	var draft draftHost
	if err := decode(file, &draft); err != nil {
		return nil, err
	}
	var l problems.List
	from := draft.Linux
	linux := from.Linux
	linux.Seccomp, linux.Resources = from.Seccomp.current(), from.Resources.current(&l)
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
	maps.Copy(processKeys, file.section("process"))
	hooks := draft.Hooks
	//nolint:staticcheck // the draft has these two kinds of hook
	hooks.Prestart, hooks.Poststop = draftHooks(hooks.Prestart), draftHooks(hooks.Poststop)
	return object{"hooks": encode(hooks), "process": encode(processKeys), "linux": encode(linux)}, problems.Of(err, l.Err())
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
