// Package devices turns a container's device rules into what the kernel
// enforces: a list for the v1 controller, or an eBPF program for v2.
//
// Rules mean the same in both: for each kind of access, the last rule that
// matches decides, and what no rule matches is allowed.
package devices

import (
	"math"
	"strconv"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// Rules is an ordered list of rules.
type Rules []Rule

// Rule allows or denies some kinds of access to some devices.
type Rule struct {
	Allow bool
	// Type is 'b' for block devices, 'c' for character devices, or 'a' for both.
	Type byte
	// Major and Minor may be Any.
	Major, Minor int32
	Access       Access
}

// Any stands for every major or minor number.
const Any = -1

// Access is a set of kinds of access, with the bits that eBPF is given.
type Access int32

const (
	mknod Access = unix.BPF_DEVCG_ACC_MKNOD
	read  Access = unix.BPF_DEVCG_ACC_READ
	write Access = unix.BPF_DEVCG_ACC_WRITE

	everything = mknod | read | write
)

var letters = [...]struct {
	letter string
	access Access
}{{"r", read}, {"w", write}, {"m", mknod}}

// String returns the set as config.json and the kernel write it, such as "rw".
func (a Access) String() string {
	var text string
	for _, l := range letters {
		if a&l.access != 0 {
			text += l.letter
		}
	}
	return text
}

// MaxRules keeps a program well inside what the kernel's verifier accepts.
const MaxRules = 1000

// Parse checks the rules of linux.resources.devices.
func Parse(list []specs.LinuxDeviceCgroup) (Rules, error) {
	if len(list) > MaxRules {
		return nil, errkind.Invalid.Errorf("linux.resources.devices has %d rules, more than %d", len(list), MaxRules)
	}
	rules := make(Rules, len(list))
	for i, d := range list {
		r := Rule{Allow: d.Allow, Type: 'a'}
		var majorOK, minorOK, accessOK bool
		r.Major, majorOK = parseNumber(d.Major)
		r.Minor, minorOK = parseNumber(d.Minor)
		r.Access, accessOK = parseAccess(d.Access)
		switch {
		case !majorOK:
			return nil, invalid(i, "major", strconv.FormatInt(*d.Major, 10), "a device number")
		case !minorOK:
			return nil, invalid(i, "minor", strconv.FormatInt(*d.Minor, 10), "a device number")
		case !accessOK:
			return nil, invalid(i, "access", strconv.Quote(d.Access), "made of r, w and m")
		case d.Type == "b" || d.Type == "c":
			r.Type = d.Type[0]
		case d.Type != "" && d.Type != "a":
			return nil, invalid(i, "type", strconv.Quote(d.Type), "a, b or c")
		}
		rules[i] = r
	}
	return rules, nil
}

func invalid(i int, field, value, want string) error {
	return errkind.Invalid.Errorf("linux.resources.devices[%d].%s is %s, not %s", i, field, value, want)
}

func parseNumber(n *int64) (int32, bool) {
	if n == nil {
		return Any, true
	}
	if *n < Any || *n > math.MaxInt32 {
		return 0, false
	}
	return int32(*n), true
}

func parseAccess(text string) (Access, bool) {
	if text == "" {
		return everything, true
	}
	var access Access
	for _, l := range letters {
		if strings.Contains(text, l.letter) {
			access |= l.access
		}
	}
	return access, strings.Trim(text, "rwm") == ""
}

// total reports whether r decides every access to every device.
func (r Rule) total() bool {
	return r.Type == 'a' && r.Major == Any && r.Minor == Any && r.Access == everything
}

// effective returns the verdict for what no rule matches, and the index of the
// first rule that still matters.
func (rules Rules) effective() (allow bool, start int) {
	for i := len(rules) - 1; i >= 0; i-- {
		if rules[i].total() {
			return rules[i].Allow, i + 1
		}
	}
	return true, 0
}
