package oci_test

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"
)

// namespaceFiles gives each kind of namespace its name in /proc/PID/ns.
var namespaceFiles = map[specs.LinuxNamespaceType]string{
	specs.PIDNamespace: "pid", specs.NetworkNamespace: "net", specs.IPCNamespace: "ipc", specs.UTSNamespace: "uts",
	specs.MountNamespace: "mnt", specs.CgroupNamespace: "cgroup", specs.TimeNamespace: "time", specs.UserNamespace: "user",
}

func namespaceOf(t *testing.T, pid int, kind specs.LinuxNamespaceType) string {
	t.Helper()
	return get(os.Readlink(namespacePath(pid, kind)))(t)
}

func namespacePath(pid int, kind specs.LinuxNamespaceType) string {
	return fmt.Sprintf("/proc/%d/ns/%s", pid, namespaceFiles[kind])
}

func TestEveryNamespaceCanBeNew(t *testing.T) {
	b := newBundle(t, forever)
	b.userNamespace()
	b.namespace(specs.TimeNamespace, "")
	pid := b.start()
	for kind := range namespaceFiles {
		want(t, string(kind)+" is the host's", namespaceOf(t, pid, kind) == namespaceOf(t, os.Getpid(), kind), false)
	}
	wantLines(t, b.shell("ls /sys/class/net | grep -x lo; cat /sys/class/net/lo/flags; cut -d : -f 3 /proc/1/cgroup | sort -u"), "lo", "0x9", "/")
}

func TestNamespaceThatIsNotListedIsInherited(t *testing.T) {
	b := newBundle(t, forever)
	b.spec.Hostname = ""
	b.spec.Linux.Namespaces = []specs.LinuxNamespace{{Type: specs.MountNamespace}}
	pid := b.start()
	for kind := range namespaceFiles {
		want(t, string(kind)+" is the host's", namespaceOf(t, pid, kind) == namespaceOf(t, os.Getpid(), kind), kind != specs.MountNamespace)
	}
}

func TestNamespacesAreJoinedByPath(t *testing.T) {
	for _, userNamespace := range []bool{false, true} {
		t.Run(fmt.Sprint("user namespace ", userNamespace), func(t *testing.T) {
			first := newBundle(t, forever)
			if userNamespace {
				first.userNamespace()
			}
			first.namespace(specs.TimeNamespace, "")
			owner := first.start()

			second := newBundle(t, forever)
			second.spec.Hostname = ""
			for _, ns := range first.spec.Linux.Namespaces {
				if ns.Type != specs.MountNamespace {
					second.namespace(ns.Type, namespacePath(owner, ns.Type))
				}
			}
			pid := second.start()
			for kind := range namespaceFiles {
				want(t, string(kind)+" is shared", namespaceOf(t, pid, kind) == namespaceOf(t, owner, kind), kind != specs.MountNamespace)
			}
			second.ok("delete", "--force", second.id)
			want(t, "status of the namespaces' owner", first.state().Status, specs.StateRunning)
		})
	}
}

func TestPathOfAnotherKindOfNamespaceIsRefused(t *testing.T) {
	b := newBundle(t, "")
	b.namespace(specs.NetworkNamespace, namespacePath(os.Getpid(), specs.IPCNamespace))
	b.wantRefusal("/ns/ipc", "network")
	b.namespace(specs.NetworkNamespace, b.path("config.json"))
	b.wantRefusal("config.json")
}

func TestUserNamespaceMapsIDsAndChangesNoOwner(t *testing.T) {
	b := newBundle(t, "cat /proc/self/uid_map /proc/self/gid_map; id -u; stat -c %u /etc/passwd /dev; echo > /dev/null; touch /tmp/made")
	b.userNamespace()
	b.spec.Linux.GIDMappings = []specs.LinuxIDMapping{{HostID: 200000, Size: 10}, {ContainerID: 10, HostID: 300000, Size: 5}}
	b.spec.Process.User.UID = 7
	b.wantOutput("0 100000 65536", "0 200000 10", "10 300000 5", "7", "65534", "0")
	wantLines(t, host(t, "stat", "-c", "%u:%g", b.path("rootfs/tmp/made"), b.path("rootfs")), "100007:200000", "0:0")

	b.spec.Process.User.UID = 70000
	b.wantRefusal("70000")
}

func TestTimeOffsets(t *testing.T) {
	const year = 365 * 24 * 3600
	b := newBundle(t, forever)
	b.namespace(specs.TimeNamespace, "")
	b.spec.Linux.TimeOffsets = map[string]specs.LinuxTimeOffset{"boottime": {Secs: 10 * year}, "monotonic": {Secs: 5, Nanosecs: 6}}
	b.start()
	wantLines(t, b.shell("cat /proc/1/timens_offsets"), "monotonic 5 6", fmt.Sprint("boottime ", 10*year, " 0"))
	if uptime := get(strconv.Atoi(b.shell("cut -d . -f 1 /proc/uptime")))(t); uptime < 10*year {
		t.Errorf("the uptime is %d s, want ten years more than the host's", uptime)
	}
}

func TestHostAndDomainName(t *testing.T) {
	b := newBundle(t, "hostname; cat /proc/sys/kernel/domainname")
	b.spec.Hostname, b.spec.Domainname = "web", "example.test"
	b.wantOutput("web", "example.test")
}

func TestSysctlsAreSetInTheContainerOnly(t *testing.T) {
	const paths = "/proc/sys/net/ipv4/ip_default_ttl /proc/sys/kernel/msgmax /proc/sys/fs/mqueue/msg_max"
	before := host(t, "sh", "-c", "cat "+paths)
	b := newBundle(t, "cat "+paths)
	b.spec.Linux.Sysctl = map[string]string{"net.ipv4.ip_default_ttl": "33", "kernel.msgmax": "4444", "fs/mqueue/msg_max": "55"}
	b.wantOutput("33", "4444", "55")
	want(t, "the host's values", host(t, "sh", "-c", "cat "+paths), before)

	b.inherit(specs.NetworkNamespace)
	b.wantRefusal("linux.sysctl", "net.ipv4.ip_default_ttl")
}

func TestSysctlIsSetWholeOrRefusedWithAndWithoutAUserNamespace(t *testing.T) {
	for _, mapped := range []bool{false, true} {
		b := newBundle(t, "cat /proc/sys/kernel/domainname /proc/sys/net/ipv4/ip_default_ttl")
		if mapped {
			b.userNamespace()
		}
		b.spec.Linux.Sysctl = map[string]string{"kernel.domainname": strings.Repeat("x", 65)}
		b.wantRefusal("kernel.domainname", "invalid argument")
		b.spec.Linux.Sysctl = map[string]string{"net.ipv4.ip_default_ttl": "3\x003"}
		b.wantRefusal("NUL byte")
		b.spec.Linux.Sysctl = map[string]string{"kernel.domainname": "shop", "net.ipv4.ip_default_ttl": "33"}
		b.wantOutput("shop", "33")
	}
}

func TestNetworkDeviceMovesInWithItsAddress(t *testing.T) {
	host(t, "ip", "link", "add", "moving", "mtu", "1234", "type", "veth", "peer", "name", "staying")
	host(t, "ip", "address", "add", "192.0.2.7/24", "dev", "moving")
	b := newBundle(t, "ip address show eth9")

	b.spec.Linux.NetDevices = map[string]specs.LinuxNetDevice{"missing": {}}
	b.wantRefusal("missing")
	b.spec.Linux.NetDevices = map[string]specs.LinuxNetDevice{"moving": {Name: "lo"}}
	b.wantRefusal("moving")
	wantContains(t, host(t, "ip", "address", "show", "moving"), "192.0.2.7/24")

	b.spec.Linux.NetDevices = map[string]specs.LinuxNetDevice{"moving": {Name: "eth9"}}
	wantContains(t, b.tryRun().ok(t), ",UP", "mtu 1234", "192.0.2.7/24")
	// A virtual pair goes with the namespace of either end.
	waitFor(t, false, func() bool { return strings.Contains(host(t, "ip", "link"), "staying") })
}

func TestContainerWithoutAMountNamespaceTakesItsMountsAway(t *testing.T) {
	b := newBundle(t, forever)
	b.inherit(specs.MountNamespace)
	b.spec.Linux.MaskedPaths, b.spec.Linux.ReadonlyPaths = nil, nil
	b.share(b.write("file", "text"), "/file")
	want(t, "mount namespace", namespaceOf(t, b.start(), specs.MountNamespace), namespaceOf(t, os.Getpid(), specs.MountNamespace))
	wantLines(t, b.shell("cat /proc/1/comm /file"), "sleep", "text")
	b.ok("delete", "--force", b.id)
	b.wantNothingLeft()
}
