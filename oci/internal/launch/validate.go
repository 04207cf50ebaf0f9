package launch

import (
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/capability"
	"github.com/cri-oci/cri-oci/internal/idmap"
	"github.com/cri-oci/cri-oci/internal/problems"
	"github.com/cri-oci/cri-oci/internal/rlimit"
)

const maxGroups = 65535 // the kernel's limit, less the primary group

// Validate notes what is wrong with a process.
func Validate(l *problems.List, p *specs.Process) {
	if len(p.Args) == 0 || p.Args[0] == "" {
		l.Add("process.args", "names no program")
	}
	for i, arg := range p.Args {
		l.Text(problems.Index("process.args", i), arg)
	}
	ValidateEnv(l, "process.env", p.Env)
	l.Absolute("process.cwd", p.Cwd)
	if size := p.ConsoleSize; p.Terminal && size != nil && max(size.Height, size.Width) > math.MaxUint16 {
		l.Add("process.consoleSize", "%d by %d is larger than a terminal can be", size.Width, size.Height)
	}
	if p.CommandLine != "" {
		l.Add("process.commandLine", "is for Windows, and this is a Linux runtime")
	}
	if p.OOMScoreAdj != nil {
		l.Range("process.oomScoreAdj", int64(*p.OOMScoreAdj), -1000, 1000)
	}
	l.Text("process.apparmorProfile", p.ApparmorProfile)
	l.Text("process.selinuxLabel", p.SelinuxLabel)
	validateUser(l, p.User)
	validateRlimits(l, p.Rlimits)
	validateScheduling(l, p)
}

// ValidateEnv notes entries that are not of the form NAME=value. It never quotes one: they hold secrets.
func ValidateEnv(l *problems.List, field string, env []string) {
	for i, entry := range env {
		if strings.IndexByte(entry, '=') < 1 || strings.IndexByte(entry, 0) >= 0 {
			l.Add(problems.Index(field, i), "is not of the form NAME=value, with no NUL byte")
		}
	}
}

// ValidateCapabilities notes the names that are no capability.
func ValidateCapabilities(l *problems.List, c *specs.LinuxCapabilities) {
	sets := [...][]string{c.Bounding, c.Effective, c.Inheritable, c.Permitted, c.Ambient}
	for s, set := range [...]string{"bounding", "effective", "inheritable", "permitted", "ambient"} {
		for i, name := range sets[s] {
			if capability.Named(name) == 0 {
				l.Add(problems.Index("process.capabilities."+set, i), "%q is not a capability", name)
			}
		}
	}
}

func validateUser(l *problems.List, user specs.User) {
	l.Range("process.user.uid", int64(user.UID), 0, idmap.MaxID)
	l.Range("process.user.gid", int64(user.GID), 0, idmap.MaxID)
	for i, gid := range user.AdditionalGids {
		l.Range(problems.Index("process.user.additionalGids", i), int64(gid), 0, idmap.MaxID)
	}
	if len(user.AdditionalGids) > maxGroups {
		l.Add("process.user.additionalGids", "has more than %d groups", maxGroups)
	}
	if user.Umask != nil {
		l.Range("process.user.umask", int64(*user.Umask), 0, 0o777)
	}
}

func validateRlimits(l *problems.List, limits []specs.POSIXRlimit) {
	for i, limit := range limits {
		field := problems.Index("process.rlimits", i)
		problems.OneOf(l, field+".type", limit.Type, rlimit.Names)
		if slices.ContainsFunc(limits[:i], func(earlier specs.POSIXRlimit) bool { return earlier.Type == limit.Type }) {
			l.Add(field+".type", "%s is given twice", limit.Type)
		}
		if limit.Soft > limit.Hard {
			l.Add(field+".soft", "%d is above the hard limit of %d", limit.Soft, limit.Hard)
		}
	}
}

func validateScheduling(l *problems.List, p *specs.Process) {
	if s := p.Scheduler; s != nil {
		problems.OneOf(l, "process.scheduler.policy", s.Policy, policies)
		l.Range("process.scheduler.nice", int64(s.Nice), -20, 19)
		if s.Policy == specs.SchedFIFO || s.Policy == specs.SchedRR {
			l.Range("process.scheduler.priority", int64(s.Priority), 1, 99)
		} else if s.Priority != 0 {
			l.Add("process.scheduler.priority", "is only for SCHED_FIFO and SCHED_RR")
		}
		if s.Policy != specs.SchedDeadline && s.Runtime|s.Deadline|s.Period != 0 {
			l.Add("process.scheduler", "runtime, deadline and period are only for SCHED_DEADLINE")
		}
		for i, flag := range s.Flags {
			problems.OneOf(l, problems.Index("process.scheduler.flags", i), flag, schedulerFlags)
		}
	}
	if io := p.IOPriority; io != nil {
		problems.OneOf(l, "process.ioPriority.class", io.Class, ioClasses)
		l.Range("process.ioPriority.priority", int64(io.Priority), 0, 7)
	}
	if affinity := p.ExecCPUAffinity; affinity != nil {
		validateList(l, "process.execCPUAffinity.initial", affinity.Initial, maxCPUs)
		validateList(l, "process.execCPUAffinity.final", affinity.Final, maxCPUs)
	}
}

func validateList(l *problems.List, field, list string, bits int) {
	if _, err := parseList(list, bits); err != nil {
		l.Add(field, "%v", err)
	}
}

// ValidateLinux notes what is wrong with the settings that all of a container's processes share.
func ValidateLinux(l *problems.List, linux *specs.Linux) {
	if p := linux.Personality; p != nil {
		problems.OneOf(l, "linux.personality.domain", p.Domain, slices.Sorted(maps.Keys(personalities)))
		if len(p.Flags) > 0 {
			l.Add("linux.personality.flags", "the specification defines none")
		}
	}
	if p := linux.MemoryPolicy; p != nil {
		problems.OneOf(l, "linux.memoryPolicy.mode", p.Mode, MemoryPolicyModes)
		for i, flag := range p.Flags {
			problems.OneOf(l, problems.Index("linux.memoryPolicy.flags", i), flag, MemoryPolicyFlags)
		}
		validateList(l, "linux.memoryPolicy.nodes", p.Nodes, maxNodes)
		takesNone := p.Mode == specs.MpolDefault || p.Mode == specs.MpolLocal
		if takesNone && p.Nodes != "" {
			l.Add("linux.memoryPolicy.nodes", "%s takes none", p.Mode)
		} else if !takesNone && p.Mode != specs.MpolPreferred && p.Nodes == "" {
			l.Add("linux.memoryPolicy.nodes", "%s needs at least one", p.Mode)
		}
	}
}
