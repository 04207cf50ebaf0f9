package launch

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/accounts"
	"github.com/cri-oci/cri-oci/internal/environ"
	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/inroot"
	"github.com/cri-oci/cri-oci/oci/internal/namespace"
)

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
	var added []string
	if given, _ := environ.Lookup(l.Process.Env, "HOME"); given == "" {
		added = []string{"HOME=" + home(root, l.Process.User.UID)}
	}
	l.env = environ.Merge(l.Process.Env, added)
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
	folders, _ := environ.Lookup(l.env, "PATH")
	for dir := range strings.SplitSeq(cmp.Or(folders, environ.DefaultPath), ":") {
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
