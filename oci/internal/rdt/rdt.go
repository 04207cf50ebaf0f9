// Package rdt puts containers into groups of the resctrl file system, which
// divide cache and memory bandwidth (Intel RDT, AMD QoS, Arm MPAM).
//
// A group that closID names is shared: it is made if need be, and is never
// changed by Join or removed. Otherwise the container has a group of its own,
// named after it. Every function does nothing for a nil configuration.
package rdt

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/moby/sys/mountinfo"
	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// Validate checks config without a look at the host.
func Validate(config *specs.LinuxIntelRdt) error {
	if config == nil {
		return nil
	}
	if id := config.ClosID; id != "" && id != "/" && !groupName(id) {
		return errkind.Invalid.Errorf("linux.intelRdt.closID: %q cannot name a group", id)
	}
	if s := config.MemBwSchema; s != "" && (!strings.HasPrefix(s, "MB:") || strings.Contains(s, "\n")) {
		return errkind.Invalid.Errorf("linux.intelRdt.memBwSchema: %q is not one line that starts with %q", s, "MB:")
	}
	for i, line := range config.Schemata {
		if strings.Contains(line, "\n") {
			return errkind.Invalid.Errorf("linux.intelRdt.schemata[%d]: %q is more than one line", i, line)
		}
	}
	return nil
}

// Check refuses a configuration that is invalid, or that this host cannot honour.
func Check(config *specs.LinuxIntelRdt) error {
	return on(config, func(resctrl) error { return nil })
}

// Join puts the single-threaded process pid into the groups of container id,
// and makes them if they are missing. Call it for each exec too. If it fails,
// Leave removes what it made.
func Join(id string, config *specs.LinuxIntelRdt, pid int) error {
	return on(config, func(r resctrl) error { return r.join(id, config, pid) })
}

// Update writes the schemata of config to the group of container id.
func Update(id string, config *specs.LinuxIntelRdt) error {
	return on(config, func(r resctrl) error { return r.update(id, config) })
}

// Leave removes the groups that are container id's own. It can be repeated.
func Leave(id string, config *specs.LinuxIntelRdt) error {
	err := on(config, func(r resctrl) error { return r.leave(id, config) })
	if errors.Is(err, errkind.Unsupported) {
		return nil // The groups went with the mount.
	}
	return err
}

// A resctrl is the file system's mount point. Its folders come with their files
// and go with them, so a test's stand-in supplies mkdir and rmdir.
type resctrl struct {
	root         string
	mkdir, rmdir func(path string) error
}

func on(config *specs.LinuxIntelRdt, do func(resctrl) error) error {
	if err := Validate(config); config == nil || err != nil {
		return err
	}
	mounts, err := mountinfo.GetMounts(mountinfo.FSTypeFilter("resctrl"))
	switch {
	case err != nil:
	case len(mounts) == 0:
		err = errkind.Unsupported.Errorf("no resctrl file system is mounted")
	default:
		err = do(resctrl{mounts[0].Mountpoint, func(path string) error { return unix.Mkdir(path, 0o755) }, unix.Rmdir})
	}
	if err != nil {
		return fmt.Errorf("linux.intelRdt: %w", err)
	}
	return nil
}

// groupName reports whether name is a folder's name that resctrl does not use itself.
func groupName(name string) bool {
	switch name {
	case ".", "..", "info", "mon_data", "mon_groups":
		return false
	}
	return !strings.ContainsAny(name, "/\n\x00")
}

func (r resctrl) group(id string, config *specs.LinuxIntelRdt) string {
	if config.ClosID != "" {
		return filepath.Join(r.root, config.ClosID)
	}
	return filepath.Join(r.root, id)
}

func (r resctrl) join(id string, config *specs.LinuxIntelRdt, pid int) error {
	if !groupName(id) {
		return errkind.Invalid.Errorf("container ID %q cannot name a group", id)
	}
	group := r.group(id, config)
	if err := r.provide(group, config); err != nil {
		return err
	}
	// A task must be in the control group before it can enter a monitoring group.
	if err := r.write(group, "tasks", strconv.Itoa(pid)); err != nil || !config.EnableMonitoring {
		return err
	}
	monitor := filepath.Join(group, "mon_groups", id)
	if err := r.mkdir(monitor); err != nil && !errors.Is(err, fs.ErrExist) {
		return r.explain("make monitoring group "+monitor, err)
	}
	return r.write(monitor, "tasks", strconv.Itoa(pid))
}

// provide makes group with the schemata of config, or checks the one that exists.
func (r resctrl) provide(group string, config *specs.LinuxIntelRdt) error {
	shared, want := config.ClosID != "", schemata(config)
	if shared && want == "" {
		if _, err := os.Stat(group); err != nil {
			return errkind.Invalid.Errorf("group %s needs schemata, or must exist: %w", config.ClosID, err)
		}
		return nil
	}
	switch err := r.mkdir(group); {
	case errors.Is(err, fs.ErrExist) && shared:
		have, err := os.ReadFile(filepath.Join(group, "schemata"))
		if err != nil {
			return err
		}
		return compare(config.ClosID, string(have), want)
	case errors.Is(err, fs.ErrExist):
		return nil // This is an exec; Update may have changed the schemata since.
	case err != nil:
		return r.explain("make group "+group, err)
	case want == "":
		return nil
	}
	if err := r.write(group, "schemata", want); err != nil {
		return errors.Join(err, r.rmdir(group))
	}
	return nil
}

func (r resctrl) update(id string, config *specs.LinuxIntelRdt) error {
	if want := schemata(config); want != "" {
		return r.write(r.group(id, config), "schemata", want)
	}
	return nil
}

func (r resctrl) leave(id string, config *specs.LinuxIntelRdt) error {
	own := r.group(id, config) // Its monitoring groups go with it.
	switch {
	case !groupName(id), config.ClosID != "" && !config.EnableMonitoring:
		return nil
	case config.ClosID != "":
		own = filepath.Join(own, "mon_groups", id)
	}
	if err := r.rmdir(own); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("remove group %s: %w", own, err)
	}
	return nil
}

// write gives the kernel each line in a call of its own, since it refuses to
// hear of one domain twice in a call, and a later line is to win.
func (r resctrl) write(group, name, text string) error {
	file, err := os.OpenFile(filepath.Join(group, name), os.O_WRONLY|os.O_APPEND, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	for line := range strings.SplitSeq(text, "\n") {
		if _, err := unix.Write(int(file.Fd()), []byte(line+"\n")); err != nil {
			return r.explain(fmt.Sprintf("write %q to %s", line, file.Name()), err)
		}
	}
	return nil
}

// explain adds the kernel's own words to an error number.
func (r resctrl) explain(what string, err error) error {
	status, _ := os.ReadFile(filepath.Join(r.root, "info", "last_cmd_status"))
	if words := strings.TrimSpace(string(status)); words != "" && words != "ok" {
		return fmt.Errorf("%s: %w (%s)", what, err, words)
	}
	return fmt.Errorf("%s: %w", what, err)
}
