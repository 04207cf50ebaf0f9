package oci

import (
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/cgroup"
)

// execGroupPrefix starts the name of each exec's cgroup. The ID of the process that made it follows.
const execGroupPrefix = "exec-"

func newExecGroupName() string { return fmt.Sprint(execGroupPrefix, os.Getpid(), "-", rand.Text()) }

// adoptExecGroups takes over the groups of commands that have ended. An engine runs each exec
// detached, so the command is gone before its group is empty. A group whose maker still
// runs is left alone, for it may be empty only because its process is not born yet.
func (c *Container) adoptExecGroups() {
	names, _ := c.cgroup.Children() // what is missed goes with the container
	for _, name := range names {
		var maker int
		if _, err := fmt.Sscanf(name, execGroupPrefix+"%d-", &maker); err != nil || !errors.Is(unix.Kill(maker, 0), unix.ESRCH) {
			continue
		}
		if group, err := c.cgroup.Child(name); err == nil {
			c.execs.mu.Lock()
			c.execs.lingering = append(c.execs.lingering, group)
			c.execs.mu.Unlock()
		}
	}
}

// execGroups are the cgroups of finished execs that left processes behind.
type execGroups struct {
	mu        sync.Mutex
	lingering []*cgroup.Group
}

// retire removes group, and those of earlier execs, if they are empty by now.
func (g *execGroups) retire(group *cgroup.Group) error {
	g.mu.Lock()
	groups := append(g.lingering, group)
	g.lingering = nil
	g.mu.Unlock()
	var errs []error
	groups = slices.DeleteFunc(groups, func(group *cgroup.Group) bool {
		populated, err := group.Populated()
		if err == nil && !populated {
			err = group.Destroy()
		}
		errs = append(errs, err)
		return !populated
	})
	g.mu.Lock()
	defer g.mu.Unlock()
	g.lingering = append(g.lingering, groups...)
	return errors.Join(errs...)
}
