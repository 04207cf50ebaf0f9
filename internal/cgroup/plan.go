package cgroup

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/cgroup/internal/devices"
	"github.com/cri-oci/cri-oci/internal/errkind"
)

// A plan is an OCI resources object translated for one host: the writes that
// realise it, as data.
type plan struct {
	host     *Host
	settings []setting
	// devices is nil if the resources have no device rules.
	devices devices.Rules
	// err is the first field that was refused.
	err error
}

// A setting is one write to a control file.
type setting struct {
	field field
	in    *hierarchy
	file  string
	value string
	// optional is set if the host behaves as asked also where the file is absent.
	optional bool
	// otherwise is tried if the file is absent.
	otherwise *setting
}

// field is a path below linux.resources in config.json.
type field string

func (f field) String() string { return "linux.resources." + string(f) }

func (f field) index(i int) field { return f + field("["+strconv.Itoa(i)+"]") }

// core is the prefix of the v2 files that belong to no controller.
const core = "cgroup"

func (s setting) controller() string {
	name, _, _ := strings.Cut(s.file, ".")
	return name
}

// Check reports the first field of resources that is invalid or that this host
// cannot honour. What only the kernel can judge, such as a CPU that is offline,
// is refused by Create.
func (h *Host) Check(resources *specs.LinuxResources) error {
	_, err := h.plan(resources)
	return err
}

func (h *Host) plan(r *specs.LinuxResources) (*plan, error) {
	p := &plan{host: h}
	if r == nil {
		return p, nil
	}
	p.settings = make([]setting, 0, 8)
	p.memory(r.Memory)
	p.cpu(r.CPU)
	p.blockIO(r.BlockIO)
	p.pids(r.Pids)
	p.hugePages(r.HugepageLimits)
	p.network(r.Network)
	p.rdma(r.Rdma)
	p.unified(r.Unified)
	p.deviceRules(r.Devices)
	return p, p.err
}

// refuse records that a field cannot be used. The reason follows the field's path.
func (p *plan) refuse(kind errkind.Kind, f field, reason string, args ...any) {
	if p.err == nil {
		p.err = kind.Errorf("%s %s", f, fmt.Sprintf(reason, args...))
	}
}

// set adds a write to the file, whose name says which controller it needs. It
// replaces an earlier write of a single value to the same file.
func (p *plan) set(f field, file, value string) { p.add(setting{field: f, file: file, value: value}) }

func (p *plan) add(s setting) {
	if s.in = p.host.hierarchyOf(s.controller()); s.controller() == core {
		s.in = p.host.v2
	}
	if s.in == nil {
		p.refuse(errkind.Unsupported, s.field, "needs the %s controller, which this host lacks", s.controller())
		return
	}
	if _, keyed := keyedFiles[s.file]; !keyed {
		p.settings = slices.DeleteFunc(p.settings, func(old setting) bool { return old.file == s.file })
	}
	p.settings = append(p.settings, s)
}

// onV2 reports whether a controller's files have their v2 names.
func (p *plan) onV2(controller string) bool {
	if h := p.host.hierarchyOf(controller); h != nil {
		return h.v2
	}
	return p.host.Unified()
}

// limit formats a limit for which -1 means none.
func (p *plan) limit(f field, n int64, none string) string {
	if n < -1 {
		p.refuse(errkind.Invalid, f, "is %d, and the only negative limit is -1, for none", n)
	}
	if n < 0 {
		return none
	}
	return strconv.FormatInt(n, 10)
}

// given returns the value of an optional field. Engines write 0 for "not set"
// wherever 0 is no use as a value.
func given[T comparable](field *T) (T, bool) {
	var zero T
	if field == nil {
		return zero, false
	}
	return *field, *field != zero
}

func decimal[T uint16 | uint32 | uint64](n T) string { return strconv.FormatUint(uint64(n), 10) }

func (p *plan) pids(pids *specs.LinuxPids) {
	if pids == nil || pids.Limit == nil {
		return
	}
	limit := *pids.Limit
	if limit == 0 {
		limit = 1 // the first process must be let in; it still cannot fork
	}
	p.set("pids.limit", "pids.max", p.limit("pids.limit", limit, "max"))
}

func (p *plan) hugePages(limits []specs.LinuxHugepageLimit) {
	suffix := ".limit_in_bytes"
	if p.onV2("hugetlb") {
		suffix = ".max"
	}
	for i, l := range limits {
		f := field("hugepageLimits").index(i)
		if !isPageSize(l.Pagesize) {
			p.refuse(errkind.Invalid, f+".pageSize", "is %q, not a size such as 2MB", l.Pagesize)
			return
		}
		p.set(f, "hugetlb."+l.Pagesize+suffix, decimal(l.Limit))
		// A limit on reservations fails an mmap instead of a later page fault.
		p.add(setting{field: f, file: "hugetlb." + l.Pagesize + ".rsvd" + suffix, value: decimal(l.Limit), optional: true})
	}
}

func isPageSize(s string) bool {
	unit := strings.TrimLeft(s, "0123456789")
	return len(unit) < len(s) && (unit == "KB" || unit == "MB" || unit == "GB")
}

func (p *plan) network(network *specs.LinuxNetwork) {
	if network == nil {
		return
	}
	if class, ok := given(network.ClassID); ok {
		p.set("network.classID", "net_cls.classid", decimal(class))
	}
	for i, priority := range network.Priorities {
		f := field("network.priorities").index(i)
		p.set(f, "net_prio.ifpriomap", p.word(f+".name", priority.Name)+" "+decimal(priority.Priority))
	}
}

func (p *plan) rdma(limits map[string]specs.LinuxRdma) {
	for _, device := range slices.Sorted(maps.Keys(limits)) {
		f, l := field("rdma["+strconv.Quote(device)+"]"), limits[device]
		value := p.word(f, device)
		if l.HcaHandles == nil && l.HcaObjects == nil {
			p.refuse(errkind.Invalid, f, "sets neither hcaHandles nor hcaObjects")
		}
		if l.HcaHandles != nil {
			value += " hca_handle=" + decimal(*l.HcaHandles)
		}
		if l.HcaObjects != nil {
			value += " hca_object=" + decimal(*l.HcaObjects)
		}
		p.set(f, "rdma.max", value)
	}
}

// word checks a name that becomes one word of a control file's line.
func (p *plan) word(f field, name string) string {
	if name == "" || strings.ContainsFunc(name, func(r rune) bool { return r <= ' ' }) {
		p.refuse(errkind.Invalid, f, "has the name %q, which is not one word", name)
	}
	return name
}

// actions are the v2 files that move, stop or kill processes, or reshape the
// tree. They set no resource, and the life cycle depends on them.
var actions = []string{
	"cgroup.freeze", "cgroup.kill", "cgroup.procs", "cgroup.subtree_control", "cgroup.threads", "cgroup.type",
}

func (p *plan) unified(values map[string]string) {
	for _, file := range slices.Sorted(maps.Keys(values)) {
		f := field("unified[" + strconv.Quote(file) + "]")
		controller, parameter, _ := strings.Cut(file, ".")
		switch {
		case controller == "" || parameter == "" || strings.ContainsAny(file, "/\x00"):
			p.refuse(errkind.Invalid, f, "is not a file name of the form controller.parameter")
		case slices.Contains(actions, file):
			p.refuse(errkind.Invalid, f, "is an action on the cgroup, not a resource")
		case !p.onV2(controller) && (controller != core || p.host.v2 == nil):
			p.refuse(errkind.Unsupported, f, "needs the %s controller on cgroup v2, which this host lacks", controller)
		case keyedFiles[file] != "":
			for line := range strings.Lines(strings.TrimSpace(values[file])) {
				p.set(f, file, strings.TrimSpace(line)) // the kernel takes one device in each write
			}
		default:
			p.set(f, file, strings.TrimSpace(values[file]))
		}
	}
}

func (p *plan) deviceRules(list []specs.LinuxDeviceCgroup) {
	if len(list) == 0 || p.err != nil {
		return
	}
	p.devices, p.err = devices.Parse(list)
	switch {
	case p.err != nil:
	case p.host.Has("devices"):
		_, p.err = p.devices.Flatten()
	case p.host.v2 == nil:
		p.refuse(errkind.Unsupported, "devices", "needs the devices controller or cgroup v2, which this host lacks")
	}
}
