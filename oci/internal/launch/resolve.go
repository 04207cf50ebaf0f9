package launch

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/accounts"
	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/inroot"
	"github.com/cri-oci/cri-oci/oci/internal/namespace"
	"github.com/cri-oci/cri-oci/oci/internal/rootfs"
)

const defaultPath = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"

// ErrNoProgram marks a process whose program is missing or cannot be executed.
var ErrNoProgram = errors.New("the program cannot be run")

type unrunnableError struct{ error }

func (e unrunnableError) Unwrap() []error { return []error{e.error, ErrNoProgram} }

// Unrunnable marks err as [ErrNoProgram], and keeps its text.
func Unrunnable(err error) error { return errkind.Invalid.Mark(unrunnableError{err}) }

// Resolve finds what the process needs in the container's root. If only the program is missing,
// the error is [ErrNoProgram] and the launch can go on.
func (l *Launch) Resolve(root *os.File, ids namespace.IDs) (err error) {
	l.mapped = ids.Mapped()
	l.resolveCapabilities()
	l.env = environment(l.Process.Env)
	if getenv(l.env, "HOME") == "" {
		l.env = environment(append(l.env, "HOME="+home(root, l.Process.User.UID)))
	}
	// No magic link is followed, so the working directory cannot lie outside the root.
	if l.cwd, err = inroot.OpenHow(root, l.Process.Cwd, unix.O_PATH|unix.O_DIRECTORY, 0); err != nil {
		return errkind.Invalid.Errorf("working directory: %w", err)
	}
	l.open = append(l.open, l.cwd)
	if err := l.resolveStreams(root, ids); err != nil {
		return err
	}
	if l.Program == "" {
		l.Program, err = l.findProgram(root)
	}
	return err
}

// environment keeps the last value of each variable, in the place of its first.
func environment(list []string) []string {
	env := make([]string, 0, len(list)+1)
	places := make(map[string]int, len(list))
	for _, entry := range list {
		name, _, _ := strings.Cut(entry, "=")
		if place, seen := places[name]; seen {
			env[place] = entry
			continue
		}
		places[name] = len(env)
		env = append(env, entry)
	}
	return env
}

func getenv(env []string, name string) string {
	for _, entry := range env {
		if value, ok := strings.CutPrefix(entry, name+"="); ok {
			return value
		}
	}
	return ""
}

// home returns the user's home folder, or "/" if /etc/passwd does not tell.
func home(root *os.File, uid uint32) string {
	users, _ := accounts.ReadUsers(root)
	user, _ := users.Lookup(strconv.FormatUint(uint64(uid), 10))
	if user.Home == "" || strings.Contains(user.Home, "\x00") {
		return "/"
	}
	return user.Home
}

// findProgram searches as execvp does. The messages are the ones that engines look for.
func (l *Launch) findProgram(root *os.File) (string, error) {
	if len(l.Process.Args) == 0 {
		return "", Unrunnable(errors.New("the configuration has no process to start"))
	}
	name := l.Process.Args[0]
	if strings.Contains(name, "/") {
		if err := l.checkProgram(root, name); err != nil {
			return name, Unrunnable(fmt.Errorf("exec: %q: %w", name, err))
		}
		return name, nil
	}
	for dir := range strings.SplitSeq(cmp.Or(getenv(l.env, "PATH"), defaultPath), ":") {
		if candidate := cmp.Or(dir, ".") + "/" + name; l.checkProgram(root, candidate) == nil {
			return candidate, nil
		}
	}
	return name, Unrunnable(fmt.Errorf("exec: %q: executable file not found in $PATH", name))
}

func (l *Launch) checkProgram(root *os.File, name string) error {
	if !path.IsAbs(name) {
		name = l.Process.Cwd + "/" + name
	}
	file, err := inroot.Open(root, name)
	if err != nil {
		return errors.Unwrap(err)
	}
	defer file.Close()
	info, err := file.Stat()
	if err == nil && (!info.Mode().IsRegular() || info.Mode()&0o111 == 0) {
		return fs.ErrPermission
	}
	return err
}

// resolveStreams settles the three standard streams.
func (l *Launch) resolveStreams(root *os.File, ids namespace.IDs) (err error) {
	l.Files = slices.Clone(l.Files)
	if l.Process.Terminal && l.Terminal == nil {
		if l.Terminal, err = rootfs.OpenTerminal(root, l.Process.ConsoleSize); err != nil {
			return err
		}
	}
	owner, _, err := ids.OnHost(l.Process.User.UID, l.Process.User.GID)
	if err != nil {
		return err
	}
	for fd, file := range l.Files[:3] {
		switch {
		case l.Terminal != nil && (fd > 0 || !l.OutputOnly):
			l.Files[fd] = l.Terminal.Slave
			err = l.Terminal.Slave.Chown(owner, -1)
		case file == nil || l.Terminal != nil || rootfs.IsNull(file):
			// Through the host's /dev/null, a container could change its mode.
			l.Files[fd], err = l.null(root, fd)
		case owner != 0:
			err = handOver(file, owner)
		}
		if err != nil {
			return fmt.Errorf("standard streams: %w", err)
		}
	}
	return nil
}

func (l *Launch) null(root *os.File, fd int) (*os.File, error) {
	null, err := rootfs.Null(root)
	if err == nil {
		l.open = append(l.open, null)
		null, err = inroot.Reopen(null, unix.O_RDWR)
	}
	if err != nil && fd == 0 {
		// A container that has lost its /dev/null can still be probed: an ended pipe reads the same.
		var ends [2]int
		if err = unix.Pipe2(ends[:], unix.O_CLOEXEC); err == nil {
			null, err = os.NewFile(uintptr(ends[0]), "empty input"), unix.Close(ends[1])
		}
	}
	if err == nil {
		l.open = append(l.open, null)
	}
	return null, err
}

// handOver gives a pipe to the process's user, who can then reopen it as /dev/stdout.
// Any other file is somebody's own, and stays so.
func handOver(file *os.File, owner int) error {
	info, err := file.Stat()
	if err != nil || info.Mode().Type() != fs.ModeNamedPipe {
		return err
	}
	return file.Chown(owner, -1)
}
