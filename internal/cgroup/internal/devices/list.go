package devices

import (
	"slices"
	"strconv"
	"strings"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// List is all that the v1 controller can hold: one verdict, and exceptions to it.
type List struct {
	Allow bool
	// Exceptions are of type 'b' or 'c'.
	Exceptions []Rule
}

// Flatten reduces the rules to a list. It refuses a rule that cuts a hole in an
// exception, which the kernel would accept and then ignore.
func (rules Rules) Flatten() (List, error) {
	allow, start := rules.effective()
	list := List{Allow: allow}
	for i := start; i < len(rules); i++ {
		for _, kind := range []byte{'b', 'c'} {
			r := rules[i]
			if r.Type != kind && r.Type != 'a' {
				continue
			}
			if r.Type = kind; r.Allow != allow {
				list.except(r)
			} else if wider, ok := list.revoke(r); !ok {
				return List{}, errkind.Unsupported.Errorf(
					"linux.resources.devices[%d] undoes a part of the earlier rule %q, which cgroup v1 cannot express", i, wider)
			}
		}
	}
	return list, nil
}

func (l *List) except(r Rule) {
	for i, e := range l.Exceptions {
		if e.sameDevices(r) {
			l.Exceptions[i].Access |= r.Access
			return
		}
	}
	l.Exceptions = append(l.Exceptions, r)
}

// revoke takes r out of the exceptions, or returns the one that it only cuts into.
func (l *List) revoke(r Rule) (Rule, bool) {
	for i, e := range l.Exceptions {
		switch {
		case e.Type != r.Type || e.Access&r.Access == 0 || !meet(r.Major, e.Major) || !meet(r.Minor, e.Minor):
		case covers(r.Major, e.Major) && covers(r.Minor, e.Minor):
			l.Exceptions[i].Access &^= r.Access
		default:
			return e, false
		}
	}
	l.Exceptions = slices.DeleteFunc(l.Exceptions, func(e Rule) bool { return e.Access == 0 })
	return Rule{}, true
}

func covers(a, b int32) bool { return a == Any || a == b }
func meet(a, b int32) bool   { return covers(a, b) || covers(b, a) }

func (r Rule) sameDevices(other Rule) bool {
	return r.Type == other.Type && r.Major == other.Major && r.Minor == other.Minor
}

// String returns the rule as the v1 controller writes it, such as "c 1:3 rwm".
func (r Rule) String() string { return r.devices() + " " + r.Access.String() }

func (r Rule) devices() string {
	number := func(n int32) string {
		if n == Any {
			return "*"
		}
		return strconv.Itoa(int(n))
	}
	return string(r.Type) + " " + number(r.Major) + ":" + number(r.Minor)
}

// Write is some lines for one file of the v1 controller, to be written one by one.
type Write struct {
	File  string
	Lines []string
}

// Writes returns what makes a group hold the list. For a group that is in use,
// current is its devices.list; for a new one, used is false.
func (l List) Writes(current string, used bool) []Write {
	lines := make([]string, len(l.Exceptions))
	for i, e := range l.Exceptions {
		lines[i] = e.String()
	}
	switch {
	case l.Allow && !used:
		return []Write{{"devices.deny", lines}}
	case l.Allow:
		return []Write{{"devices.allow", []string{"a"}}, {"devices.deny", lines}}
	case !used || strings.HasPrefix(current, "a"):
		return []Write{{"devices.deny", []string{"a"}}, {"devices.allow", lines}}
	}
	// Starting afresh would deny a running container its /dev/null for a moment.
	return []Write{{"devices.allow", lines}, {"devices.deny", l.surplus(current)}}
}

// surplus returns what a devices.list allows beyond the list.
func (l List) surplus(current string) []string {
	var lines []string
	for line := range strings.Lines(current) {
		fields := strings.Fields(line)
		if len(fields) != 3 {
			continue
		}
		devices := fields[0] + " " + fields[1]
		access, _ := parseAccess(fields[2])
		if i := slices.IndexFunc(l.Exceptions, func(e Rule) bool { return e.devices() == devices }); i >= 0 {
			access &^= l.Exceptions[i].Access
		}
		if access != 0 {
			lines = append(lines, devices+" "+access.String())
		}
	}
	return lines
}
