package translate

import (
	"cmp"
	"fmt"
	"math"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"

	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

const (
	defaultPath = "PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
	maxID       = math.MaxInt32 // Kubernetes' limit on user and group IDs
)

func (c *container) setProcess() (err error) {
	process := c.spec.Process
	process.Terminal = c.request.GetTty()
	process.NoNewPrivileges = c.security.GetNoNewPrivs()
	process.Cwd = path.Join("/", cmp.Or(c.request.GetWorkingDir(), c.image.Spec.Config.WorkingDir, process.Cwd))
	process.Args = c.command()
	if len(process.Args) == 0 {
		return errkind.Invalid.Errorf("neither the request nor image %s gives a command", c.config.ImageName)
	}
	if err := CheckCommand(process.Args); err != nil {
		return err
	}
	process.Env, err = c.environment()
	return err
}

// command follows Kubernetes: a command replaces the image's entry point and its arguments, and
// arguments replace the image's.
func (c *container) command() []string {
	command, args := c.request.GetCommand(), c.request.GetArgs()
	if len(command) == 0 {
		image := &c.image.Spec.Config
		// Builders write an entry point of one empty word to clear their base image's.
		if !slices.Equal(image.Entrypoint, []string{""}) {
			command = image.Entrypoint
		}
		if len(args) == 0 {
			args = image.Cmd
		}
	}
	return slices.Concat(command, args)
}

// CheckCommand refuses what execve cannot take.
func CheckCommand(args []string) error {
	if len(args) == 0 || args[0] == "" {
		return errkind.Invalid.Errorf("the command is empty")
	}
	if i := slices.IndexFunc(args, hasNUL); i >= 0 {
		return errkind.Invalid.Errorf("word %d of the command holds a NUL byte", i)
	}
	return nil
}

func hasNUL(text string) bool { return strings.IndexByte(text, 0) >= 0 }

// environment lays the request's variables over the image's, and those over the defaults.
func (c *container) environment() ([]string, error) {
	hostname := c.pod.Hostname
	if hostname == "" {
		var err error
		if hostname, err = os.Hostname(); err != nil {
			return nil, fmt.Errorf("read the node's name: %w", err)
		}
	}
	requested, inherited := c.request.GetEnvs(), c.image.Spec.Config.Env
	env := environment{places: make(map[string]int, len(requested)+len(inherited)+4)}
	env.set(defaultPath, "HOSTNAME="+hostname, "HOME="+cmp.Or(c.home, "/"))
	if c.request.GetTty() {
		env.set("TERM=xterm")
	}
	env.set(c.spec.Process.Env...)
	env.set(inherited...)
	for _, variable := range requested {
		name := variable.GetKey()
		if name == "" || strings.Contains(name, "=") {
			return nil, errkind.Invalid.Errorf("%q cannot be the name of an environment variable", name)
		}
		env.set(name + "=" + string(variable.GetValue()))
	}
	// The value may be a secret, and errors end up in events.
	if i := slices.IndexFunc(env.entries, hasNUL); i >= 0 {
		name, _, _ := strings.Cut(env.entries[i], "=")
		return nil, errkind.Invalid.Errorf("environment variable %q holds a NUL byte", name)
	}
	return env.entries, nil
}

// environment keeps each variable at the place where it was first set.
type environment struct {
	entries []string
	places  map[string]int
}

// set skips what some builders leave in an image although it sets nothing: a name with no "=".
func (e *environment) set(entries ...string) {
	for _, entry := range entries {
		name, _, assigns := strings.Cut(entry, "=")
		if !assigns || name == "" {
			continue
		}
		if place, ok := e.places[name]; ok {
			e.entries[place] = entry
			continue
		}
		e.places[name] = len(e.entries)
		e.entries = append(e.entries, entry)
	}
}

func (c *container) setUser() error {
	name, err := c.userName()
	if err != nil {
		return err
	}
	found, err := c.images.LookupUser(c.image, name)
	if err != nil {
		return err
	}
	// A process that lacks its primary group here can shed it through a set-group-ID program,
	// and so pass a permission that denies the group (CVE-2022-2989).
	groups := []uint32{found.GID}
	if c.security.GetSupplementalGroupsPolicy() == runtimeapi.SupplementalGroupsPolicy_Merge {
		groups = append(groups, found.Groups...)
	}
	for _, group := range c.security.GetSupplementalGroups() {
		if err := checkID("supplemental group", group); err != nil {
			return err
		}
		groups = append(groups, uint32(group))
	}
	slices.Sort(groups)

	user := &c.spec.Process.User
	user.UID, user.GID, user.AdditionalGids, c.home = found.UID, found.GID, slices.Compact(groups), found.Home
	return c.checkUserIsMapped()
}

// userName gives the user in the form of an image's configuration, such as "www:100".
func (c *container) userName() (string, error) {
	name, uid, gid := c.security.GetRunAsUsername(), c.security.GetRunAsUser(), c.security.GetRunAsGroup()
	if err := cmp.Or(checkID("run_as_user", uid.GetValue()), checkID("run_as_group", gid.GetValue())); err != nil {
		return "", err
	}
	switch {
	case name != "" && uid != nil:
		return "", errkind.Invalid.Errorf("run_as_user and run_as_username exclude each other")
	case strings.Contains(name, ":"):
		return "", errkind.Invalid.Errorf("run_as_username %q is not a name", name)
	case uid != nil:
		name = strconv.FormatInt(uid.GetValue(), 10)
	case name == "" && gid != nil:
		return "", errkind.Invalid.Errorf("run_as_group needs run_as_user or run_as_username")
	case name == "":
		return c.image.Spec.Config.User, nil
	}
	if gid != nil {
		name += ":" + strconv.FormatInt(gid.GetValue(), 10)
	}
	return name, nil
}

func checkID(field string, id int64) error {
	if id < 0 || id > maxID {
		return errkind.Invalid.Errorf("%s %d is outside 0 to %d", field, id, maxID)
	}
	return nil
}

func (c *container) checkUserIsMapped() error {
	if !c.inUserNamespace() {
		return nil
	}
	user := c.spec.Process.User
	if !mapsID(c.pod.UIDMappings, user.UID) {
		return errkind.Invalid.Errorf("user %d is not mapped in the pod's user namespace", user.UID)
	}
	for _, group := range user.AdditionalGids {
		if !mapsID(c.pod.GIDMappings, group) {
			return errkind.Invalid.Errorf("group %d is not mapped in the pod's user namespace", group)
		}
	}
	return nil
}
