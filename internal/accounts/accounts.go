// Package accounts looks up users and groups in an image's /etc/passwd and /etc/group, which may
// be anything: a FIFO, a gigabyte, or full of lines that no tool would write.
package accounts

import (
	"errors"
	"io/fs"
	"iter"
	"math"
	"os"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/inroot"
	"github.com/cri-oci/cri-oci/internal/textfile"
)

const (
	maxAccountsFile = 10 << 20
	maxGroups       = 65536 // NGROUPS_MAX
)

// Accounts are an image's /etc/passwd and /etc/group. A missing file counts as empty.
type Accounts struct{ passwd, group string }

// User is whom a process runs as.
type User struct {
	UID, GID uint32
	Groups   []uint32 // those that list the user as a member in /etc/group
	Name     string   // empty if /etc/passwd has no such user
	Home     string
}

// Read reads both files below root.
func Read(root *os.File) (*Accounts, error) {
	a, err := ReadUsers(root)
	if err == nil {
		a.group, err = readFile(root, "/etc/group")
	}
	return a, err
}

// ReadUsers reads /etc/passwd alone, for a caller that asks about no group.
func ReadUsers(root *os.File) (*Accounts, error) {
	passwd, err := readFile(root, "/etc/passwd")
	return &Accounts{passwd: passwd}, err
}

func readFile(root *os.File, path string) (string, error) {
	raw, err := inroot.ReadFile(root, path, maxAccountsFile)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENOTDIR) {
		return "", nil
	}
	if err != nil {
		return "", errkind.Invalid.Errorf("the image's %w", err)
	}
	// A full name in Latin-1 is no reason to refuse the file.
	if text, err := textfile.Decode(raw); err == nil {
		raw = text
	}
	return string(raw), nil
}

// Lookup resolves "user" or "user:group", where each is a name or a number. No user is root. A
// number needs no entry. With no group, a user has the one in /etc/passwd, or else 0.
func (a *Accounts) Lookup(spec string) (User, error) {
	name, group, _ := strings.Cut(spec, ":")
	if name == "" {
		name = "0"
	}
	user, err := a.user(name)
	if err != nil {
		return User{}, err
	}
	if group != "" {
		if user.GID, err = a.groupID(group); err != nil {
			return User{}, err
		}
	}
	user.Groups, err = a.memberships(user.Name)
	return user, err
}

func (a *Accounts) user(name string) (User, error) {
	uid, isNumber, err := parseID("user", name)
	if err != nil {
		return User{}, err
	}
	for f := range rows(a.passwd) {
		id, ok, uidErr := parseID("user", f[2])
		if !ok || isNumber && (id != uid || uidErr != nil) || !isNumber && f[0] != name {
			continue
		}
		// An entry that cannot be read must not turn into root.
		gid, ok, gidErr := parseID("group", f[3])
		if uidErr != nil || gidErr != nil || !ok {
			return User{}, errkind.Invalid.Errorf("user %.100q has a bad ID in the image's /etc/passwd", name)
		}
		return User{UID: id, GID: gid, Name: f[0], Home: f[5]}, nil
	}
	if isNumber || name == "root" { // images with no user files still say "USER root"
		return User{UID: uid}, nil
	}
	return User{}, errkind.Invalid.Errorf("user %.100q is not in the image's /etc/passwd", name)
}

func (a *Accounts) groupID(name string) (uint32, error) {
	if gid, isNumber, err := parseID("group", name); isNumber {
		return gid, err
	}
	for f := range rows(a.group) {
		if gid, ok, err := parseID("group", f[2]); ok && f[0] == name {
			return gid, err
		}
	}
	if name == "root" {
		return 0, nil
	}
	return 0, errkind.Invalid.Errorf("group %.100q is not in the image's /etc/group", name)
}

func (a *Accounts) memberships(user string) ([]uint32, error) {
	if user == "" {
		return nil, nil
	}
	var groups []uint32
	for f := range rows(a.group) {
		for member := range strings.SplitSeq(f[3], ",") {
			if strings.TrimSpace(member) != user {
				continue
			}
			if gid, ok, err := parseID("group", f[2]); ok && err == nil {
				groups = append(groups, gid)
			}
		}
	}
	slices.Sort(groups)
	if groups = slices.Compact(groups); len(groups) >= maxGroups {
		return nil, errkind.Invalid.Errorf("user %.100q is in more groups than Linux allows", user)
	}
	return groups, nil
}

// rows yields the fields of each line. Those that a line lacks are empty.
func rows(text string) iter.Seq[[7]string] {
	return func(yield func([7]string) bool) {
		for line := range strings.Lines(text) {
			if line = strings.TrimSpace(line); line == "" || line[0] == '#' {
				continue
			}
			var fields [7]string
			for i := range fields {
				fields[i], line, _ = strings.Cut(line, ":")
			}
			if !yield(fields) {
				return
			}
		}
	}
}

// parseID reports whether s is a number, and refuses one that would wrap around to another user.
func parseID(what, s string) (id uint32, isNumber bool, err error) {
	if digits := strings.TrimPrefix(s, "-"); digits == "" || strings.Trim(digits, "0123456789") != "" {
		return 0, false, nil
	}
	n, err := strconv.ParseUint(s, 10, 31)
	if err != nil {
		return 0, true, errkind.Invalid.Errorf("%s ID %.30s is outside 0 to %d", what, s, math.MaxInt32)
	}
	return uint32(n), true, nil
}
