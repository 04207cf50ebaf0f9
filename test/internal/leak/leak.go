// Package leak lists what exists on a test node, so that a test can show that
// it has left nothing: no process, mount, cgroup, link, address, firewall rule
// or file, and no descriptor of a removed pod.
package leak

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
	"github.com/vishvananda/netlink"

	"github.com/cri-oci/cri-oci/internal/testnode"
	"github.com/cri-oci/cri-oci/test/internal/daemon"
)

// A Snapshot describes each thing in one line, such as "link veth12ab".
type Snapshot []string

// Take looks at the node. The daemon, if there is one, adds its folders, and
// excuses its own process, its keeper and the keeper's one idle stub.
func Take(d *daemon.Daemon) (Snapshot, error) {
	var s Snapshot
	dirs, resident := []string{"/var/lib/cni"}, []int{os.Getpid()}
	if d != nil {
		dirs = append(dirs, d.DataDir, d.StateDir)
		resident = append(resident, residents(d)...)
	}
	s.addProcesses(resident)
	s.addCgroups()
	s.addFiles(dirs)
	err := errors.Join(s.addMounts(), s.addLinks(), s.addFirewall())
	return s, err
}

// Since returns what s has more of than before.
func (s Snapshot) Since(before Snapshot) (added []string) {
	count := map[string]int{}
	for _, thing := range before {
		count[thing]++
	}
	for _, thing := range s {
		if count[thing]--; count[thing] < 0 {
			added = append(added, thing)
		}
	}
	return added
}

func (s *Snapshot) add(format string, args ...any) { *s = append(*s, fmt.Sprintf(format, args...)) }

// identifier matches the ID of a pod or container, and a digest.
var identifier = regexp.MustCompile(`[0-9a-f]{32}`)

func residents(d *daemon.Daemon) (pids []int) {
	if d.Running() {
		pids = append(pids, d.PID())
	}
	keeper := d.KeeperPID()
	if keeper == 0 {
		return pids
	}
	for _, pid := range testnode.Children(keeper) {
		program, _ := os.Readlink(fmt.Sprintf("/proc/%d/exe", pid)) // it may have ended
		if strings.HasPrefix(program, "/memfd:") {
			return append(pids, keeper, pid)
		}
	}
	return append(pids, keeper)
}

func (s *Snapshot) addProcesses(resident []int) {
	for _, pid := range testnode.Processes() {
		if !slices.Contains(resident, pid) {
			s.add("process %d %q", pid, daemon.CommandLine(pid))
			continue
		}
		descriptors, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", pid)) // the pattern is well formed
		for _, fd := range descriptors {
			if target, _ := os.Readlink(fd); pid != os.Getpid() && (identifier.MatchString(target) || strings.HasPrefix(target, "/var/log/pods/")) {
				s.add("descriptor for %s", target) // no PID, which changes at a restart
			}
		}
	}
}

func (s *Snapshot) addMounts() error {
	mounts, err := mountinfo.GetMounts(nil)
	for _, m := range mounts {
		s.add("mount %s (%s)", m.Mountpoint, m.FSType)
	}
	return err
}

// addCgroups leaves out parents, which belong to whoever names them.
func (s *Snapshot) addCgroups() {
	walk("/sys/fs/cgroup", func(path string, entry fs.DirEntry) {
		if entry.IsDir() && identifier.MatchString(path) {
			s.add("cgroup %s", path)
		}
	})
}

// lasting matches the files that are made once and serve all pods.
var lasting = regexp.MustCompile(`(^|[./])(lock|sock)$|/last_reserved_ip\.\d+$|/keeper/crash\.log$|/pod-cidrs\.json$`)

func (s *Snapshot) addFiles(dirs []string) {
	for _, dir := range dirs {
		walk(dir, func(path string, entry fs.DirEntry) {
			if identifier.MatchString(path) || !entry.IsDir() && !lasting.MatchString(path) {
				s.add("file %s", path)
			}
		})
	}
}

func walk(root string, visit func(string, fs.DirEntry)) {
	_ = filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err == nil {
			visit(path, entry)
		}
		return nil // things vanish under the walk
	})
}

// addLinks leaves out bridges, which serve all pods.
func (s *Snapshot) addLinks() error {
	links, err := netlink.LinkList()
	if err != nil {
		return err
	}
	for _, link := range links {
		if link.Type() == "bridge" {
			continue
		}
		s.add("link %s", link.Attrs().Name)
		addresses, err := netlink.AddrList(link, netlink.FAMILY_ALL)
		if err != nil {
			return err
		}
		for _, address := range addresses {
			s.add("address %s on %s", address.IPNet, link.Attrs().Name)
		}
	}
	return nil
}

// podRule matches a rule or chain for one pod: it names an ID, or a single
// address of a test network that is not the gateway's.
var podRule = regexp.MustCompile(`[0-9a-f]{21}|\b10\.\d+\.\d+\.([2-9]|\d\d+)([^/\d]|$)`)

func (s *Snapshot) addFirewall() error {
	rules, err := exec.Command("/usr/sbin/nft", "--stateless", "list", "ruleset").CombinedOutput()
	if err != nil {
		return fmt.Errorf("list the firewall: %w: %s", err, rules)
	}
	for line := range strings.Lines(string(rules)) {
		if line = strings.TrimSpace(line); podRule.MatchString(line) {
			s.add("firewall rule %s", line)
		}
	}
	return nil
}
