// Package specflags turns runc's flags into parts of a runtime configuration:
// the process of exec, and the resources of update.
package specflags

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"
	"github.com/spf13/pflag"

	"github.com/cri-oci/cri-oci/internal/textfile"
)

// maxFileSize bounds a JSON file. It is above what execve takes as arguments and environment.
const maxFileSize = 16 << 20

// Process holds the flags that describe a process.
type Process struct {
	flags                           *pflag.FlagSet
	file, cwd, user, label, profile string
	env, capabilities, groups       []string
	terminal, noNewPrivileges       bool
}

// AddFlags declares the flags.
func (p *Process) AddFlags(flags *pflag.FlagSet) {
	p.flags = flags
	flags.StringVarP(&p.file, "process", "p", "", "take the process from this JSON `file`, not from the container's configuration")
	flags.StringVar(&p.cwd, "cwd", "", "the working `folder`")
	flags.StringArrayVarP(&p.env, "env", "e", nil, "set a variable, as `NAME=VALUE`")
	flags.BoolVarP(&p.terminal, "tty", "t", false, "give the process a terminal")
	flags.StringVarP(&p.user, "user", "u", "", "run as `UID[:GID]`")
	flags.StringArrayVarP(&p.groups, "additional-gids", "g", nil, "add a supplementary `GID`")
	flags.StringArrayVarP(&p.capabilities, "cap", "c", nil, "add a `capability`, such as CAP_NET_ADMIN")
	flags.StringVar(&p.label, "process-label", "", "the SELinux `label`")
	flags.StringVar(&p.profile, "apparmor", "", "the AppArmor `profile`")
	flags.BoolVar(&p.noNewPrivileges, "no-new-privs", false, "forbid gaining privileges through execve")
}

// Build returns the process of --process, or else the container's first one
// with args in place of its own. The other flags then change it.
func (p *Process) Build(args []string, container func() (*specs.Spec, error)) (*specs.Process, error) {
	var process specs.Process
	switch {
	case p.file != "" && len(args) > 0:
		return nil, errors.New("the command is given twice: by --process and as arguments")
	case p.file != "":
		if err := readJSON(p.file, &process); err != nil {
			return nil, err
		}
	case len(args) == 0:
		return nil, errors.New("no command is given")
	default:
		spec, err := container()
		if err != nil {
			return nil, err
		}
		process = *cmp.Or(spec.Process, &specs.Process{Cwd: "/"})
		process.Args, process.Terminal, process.ConsoleSize = args, false, nil
	}
	return &process, p.apply(&process)
}

// apply changes nothing that process points to, which the container may share.
func (p *Process) apply(process *specs.Process) error {
	process.Cwd = cmp.Or(p.cwd, process.Cwd)
	process.SelinuxLabel = cmp.Or(p.label, process.SelinuxLabel)
	process.ApparmorProfile = cmp.Or(p.profile, process.ApparmorProfile)
	process.Terminal = process.Terminal || p.terminal
	if p.flags.Changed("no-new-privs") {
		process.NoNewPrivileges = p.noNewPrivileges
	}
	for _, variable := range p.env {
		name, _, _ := strings.Cut(variable, "=")
		others := slices.DeleteFunc(slices.Clone(process.Env), func(v string) bool { return strings.HasPrefix(v, name+"=") })
		process.Env = append(others, variable)
	}
	if len(p.capabilities) > 0 {
		sets := *cmp.Or(process.Capabilities, &specs.LinuxCapabilities{})
		sets.Bounding = slices.Concat(sets.Bounding, p.capabilities)
		sets.Permitted = slices.Concat(sets.Permitted, p.capabilities)
		sets.Effective = slices.Concat(sets.Effective, p.capabilities)
		process.Capabilities = &sets
	}
	return p.applyUser(&process.User)
}

func (p *Process) applyUser(user *specs.User) (err error) {
	id := func(flag, text string) uint32 {
		n, bad := strconv.ParseUint(text, 10, 32)
		if bad != nil {
			err = fmt.Errorf("--%s: %q is not a numeric ID of 32 bits", flag, text)
		}
		return uint32(n)
	}
	if p.user != "" {
		uid, gid, hasGroup := strings.Cut(p.user, ":")
		if user.UID = id("user", uid); hasGroup {
			user.GID = id("user", gid)
		}
	}
	for _, gid := range p.groups {
		user.AdditionalGids = append(slices.Clip(user.AdditionalGids), id("additional-gids", gid))
	}
	return err
}

// readJSON reads the file at path, or standard input for "-".
func readJSON[T any](path string, into *T) error {
	read := func() ([]byte, error) { return textfile.Read(path, maxFileSize) }
	if path == "-" {
		path, read = "standard input", readInput
	}
	text, err := read()
	if err != nil {
		return err
	}
	return textfile.DecodeJSON(path, text, into)
}

func readInput() ([]byte, error) {
	raw, err := io.ReadAll(io.LimitReader(os.Stdin, maxFileSize+1))
	if err != nil {
		return nil, err
	}
	if len(raw) > maxFileSize {
		return nil, fmt.Errorf("standard input is larger than the limit of %d bytes", maxFileSize)
	}
	return textfile.Decode(raw)
}
