package translate

import (
	"cmp"
	"fmt"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/cri-oci/cri-oci/internal/environ"
	"github.com/cri-oci/cri-oci/internal/errkind"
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
	defaults, err := c.defaultEnvironment()
	if err != nil {
		return nil, err
	}
	var requested []string
	for _, variable := range c.request.GetEnvs() {
		name := variable.GetKey()
		if name == "" || strings.Contains(name, "=") {
			return nil, errkind.Invalid.Errorf("%q cannot be the name of an environment variable", name)
		}
		requested = append(requested, name+"="+string(variable.GetValue()))
	}
	env := environ.Merge(defaults, c.spec.Process.Env, c.image.Spec.Config.Env, requested)
	// The value may be a secret, and errors end up in events.
	if i := slices.IndexFunc(env, hasNUL); i >= 0 {
		name, _, _ := strings.Cut(env[i], "=")
		return nil, errkind.Invalid.Errorf("environment variable %q holds a NUL byte", name)
	}
	return env, nil
}

func (c *container) defaultEnvironment() (_ []string, err error) {
	hostname := c.pod.Hostname
	if hostname == "" {
		if hostname, err = os.Hostname(); err != nil {
			return nil, fmt.Errorf("read the node's name: %w", err)
		}
	}
	defaults := []string{"PATH=" + environ.DefaultPath, "HOSTNAME=" + hostname, "HOME=" + cmp.Or(c.home, "/")}
	if c.request.GetTty() {
		defaults = append(defaults, "TERM=xterm")
	}
	return defaults, nil
}
