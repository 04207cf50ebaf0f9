package oci_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/moby/sys/mountinfo"
	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"
)

// mounts runs the container, and returns its topmost mount at each path.
func (b *bundle) mounts(flags ...string) map[string]*mountinfo.Info {
	b.t.Helper()
	b.spec.Process.Args = []string{"cat", "/proc/self/mountinfo"}
	table := make(map[string]*mountinfo.Info)
	for _, m := range get(mountinfo.GetMountsFromReader(strings.NewReader(b.tryRun(flags...).ok(b.t)), nil))(b.t) {
		table[m.Mountpoint] = m
	}
	return table
}

// wantMount looks for each word among a mount's type, flags, options and
// propagation. A word that starts with ! must not be there.
func wantMount(t *testing.T, table map[string]*mountinfo.Info, path string, words ...string) {
	t.Helper()
	m := table[path]
	if m == nil {
		t.Errorf("nothing is mounted on %s", path)
		return
	}
	_, superblock, _ := strings.Cut(m.VFSOptions, ",") // Its own rw or ro would be ambiguous.
	text := "," + strings.NewReplacer(":", ",", " ", ",").Replace(strings.Join([]string{m.FSType, m.Options, superblock, m.Optional}, ",")) + ","
	for _, word := range words {
		word, unwanted := strings.CutPrefix(word, "!")
		if strings.Contains(text, ","+word+",") == unwanted {
			t.Errorf("%s is mounted with %s: %s is wanted: %t", path, text, word, !unwanted)
		}
	}
}

func TestDefaultFileSystems(t *testing.T) {
	table := newBundle(t, "").mounts()
	wantMount(t, table, "/", "rw")
	wantMount(t, table, "/proc", "proc", "rw", "noexec", "nosuid", "nodev")
	wantMount(t, table, "/dev", "tmpfs", "noexec", "!relatime", "!nodev", "mode=755")
	wantMount(t, table, "/dev/shm", "tmpfs", "noexec", "nosuid", "nodev", "size=65536k")
	wantMount(t, table, "/dev/mqueue", "mqueue", "noexec", "nosuid", "nodev")
	wantMount(t, table, "/dev/pts", "devpts", "noexec", "nosuid", "ptmxmode=666", "mode=620", "gid=5")
	wantMount(t, table, "/sys", "sysfs", "ro", "noexec", "nosuid", "nodev")
	wantMount(t, table, "/sys/fs/cgroup", "ro")
	for path := range table {
		if top, _, _ := strings.Cut(path[1:], "/"); top != "" && top != "proc" && top != "dev" && top != "sys" {
			t.Errorf("the container sees a mount on %s", path)
		}
	}
}

func TestDefaultDevicesAndLinks(t *testing.T) {
	b := newBundle(t, `cd /dev; stat -c '%n %F %t:%T %a' null zero full tty random urandom; stat -c %a shm
		for link in fd stdin stdout stderr; do readlink $link; done; [ ptmx -ef pts/ptmx ] && : < ptmx && head -c 3 zero | wc -c`)
	const device = " character special file "
	lines := []string{
		"null" + device + "1:3 666", "zero" + device + "1:5 666", "full" + device + "1:7 666",
		"tty" + device + "5:0 666", "random" + device + "1:8 666", "urandom" + device + "1:9 666", "1777",
		"/proc/self/fd", "/proc/self/fd/0", "/proc/self/fd/1", "/proc/self/fd/2", "3",
	}
	b.wantOutput(lines...)
	b.userNamespace()
	b.wantOutput(lines...)
}

func TestRootIsAbsoluteOrRelativeAndMayBeReadOnly(t *testing.T) {
	b := newBundle(t, "touch /tmp/file 2>&1; touch /dev/shm/file")
	b.spec.Root = &specs.Root{Path: b.path("rootfs"), Readonly: true}
	b.wantOutput("touch: /tmp/file: Read-only file system")
	b.spec.Root.Path = "missing"
	b.wantRefusal("missing")
}

func TestNoPivot(t *testing.T) {
	b := newBundle(t, "ls /bin/probe /../bin/probe; cat /proc/1/comm")
	wantLines(t, b.tryRun("--no-pivot", "--keep").ok(t), "/../bin/probe", "/bin/probe", "cat")
	b.ok("delete", b.id)

	b.spec.Process.Args[2] = forever
	b.tryRun("--no-pivot", "--detach").ok(t)
	want(t, "an exec's root", b.shell("ls /bin/probe"), "/bin/probe")
}

func TestMountsAreMadeInOrder(t *testing.T) {
	b := newBundle(t, "ls /data; cat /data/inner/file /etc/hosts /etc/resolv.conf /etc/hostname /etc/localtime /relative/file")
	b.write("volume/file", "inner\n")
	b.mount(
		specs.Mount{Destination: "/data/hidden", Type: "tmpfs", Source: "tmpfs"},
		specs.Mount{Destination: "/data", Type: "tmpfs", Source: "tmpfs"},
		specs.Mount{Destination: "/data/inner", Type: "bind", Source: "volume", Options: []string{"bind"}},
		specs.Mount{Destination: "relative", Source: b.path("volume"), Options: []string{"bind"}},
	)
	for _, name := range []string{"hosts", "resolv.conf", "hostname", "localtime"} {
		b.share(b.write(name, name+"\n"), "/etc/"+name)
	}
	b.wantOutput("inner", "inner", "hosts", "resolv.conf", "hostname", "localtime", "inner")
}

func TestMountOptions(t *testing.T) {
	cases := map[string]string{
		"defaults":                              "rw relatime !nosuid !nodev !noexec",
		"ro nosuid nodev noexec nosymfollow":    "ro nosuid nodev noexec nosymfollow",
		"ro rw nosuid suid nodev dev":           "rw !nosuid !nodev",
		"noexec exec nodiratime diratime":       "!noexec !nodiratime",
		"noatime nodiratime":                    "noatime nodiratime",
		"noatime atime":                         "!noatime",
		"strictatime":                           "!relatime !noatime",
		"strictatime nostrictatime relatime":    "relatime",
		"sync dirsync lazytime":                 "sync dirsync lazytime",
		"sync async lazytime nolazytime":        "!sync !lazytime",
		"silent loud iversion noiversion":       "rw",
		"size=1m mode=700 uid=5 nr_inodes=1000": "size=1024k mode=700 uid=5 nr_inodes=1000",
		"shared":                                "shared",
		"rshared rprivate":                      "!shared",
		"unbindable":                            "unbindable",
	}
	b := newBundle(t, "")
	at := func(options string) string { return "/mnt/" + strings.ReplaceAll(options, " ", "-") }
	for options := range cases {
		b.mount(specs.Mount{Destination: at(options), Type: "tmpfs", Source: "tmpfs", Options: strings.Fields(options)})
	}
	b.mount(specs.Mount{Destination: "/again", Type: "tmpfs", Source: "tmpfs"},
		specs.Mount{Destination: "/again", Type: "tmpfs", Source: "tmpfs", Options: []string{"remount", "ro", "size=2m"}})
	table := b.mounts()
	for options, words := range cases {
		wantMount(t, table, at(options), strings.Fields(words)...)
	}
	wantMount(t, table, "/again", "ro", "size=2048k")
}

func TestRecursiveMountOptions(t *testing.T) {
	volume := tmpfs(t, openDir(t))
	tmpfs(t, volume+"/sub")
	b := newBundle(t, "")
	b.share(volume, "/top", "ro", "noexec")
	b.share(volume, "/all", "rro", "rnosuid", "rnodev", "rnoexec", "rnoatime")
	b.mount(specs.Mount{Source: volume, Destination: "/alone", Options: []string{"bind"}})
	table := b.mounts()
	wantMount(t, table, "/top", "ro", "noexec")
	wantMount(t, table, "/top/sub", "rw", "!noexec")
	wantMount(t, table, "/all/sub", "ro", "nosuid", "nodev", "noexec", "noatime")
	want(t, "a plain bind has the submount", table["/alone/sub"] != nil, false)
}

func TestMountThatFailsIsNamedAndLeavesNothing(t *testing.T) {
	for words, m := range map[string]specs.Mount{
		"/nosuch":  {Source: "/nosuch", Options: []string{"bind"}},
		"nosuchfs": {Type: "nosuchfs", Source: "x"},
		"colour":   {Type: "tmpfs", Source: "tmpfs", Options: []string{"colour=teal"}},
	} {
		b := newBundle(t, "")
		m.Destination = "/data"
		b.mount(m)
		b.wantRefusal("/data", words)
	}
}

func TestTmpfsCanStartWithACopyOfWhatItCovers(t *testing.T) {
	b := newBundle(t, "cat /opt/sub/file; echo changed > /opt/sub/file")
	path := b.write("rootfs/opt/sub/file", "original")
	b.mount(specs.Mount{Destination: "/opt", Type: "tmpfs", Source: "tmpfs", Options: []string{"tmpcopyup"}})
	b.wantOutput("original")
	want(t, "the covered file", read(t, path), "original")
}

func TestIDMappedMounts(t *testing.T) {
	b := newBundle(t, "stat -c %u:%g /plain/file /container/file /own/file; touch /container/new")
	volume := filepath.Dir(b.write("volume/file", ""))
	shifted := []specs.LinuxIDMapping{{ContainerID: 0, HostID: mappedRoot + 5, Size: 1}}
	b.userNamespace()
	b.share(volume, "/plain")
	b.share(volume, "/container", "ridmap")
	b.mount(specs.Mount{Source: volume, Destination: "/own", Options: []string{"bind", "idmap"}, UIDMappings: shifted, GIDMappings: shifted})
	for _, point := range []string{"plain", "container", "own"} {
		must(t, os.Mkdir(b.path("rootfs", point), 0o755))
	}
	b.wantOutput("65534:65534", "0:0", "5:5")
	want(t, "owner on the host", host(t, "stat", "-c", "%u", volume+"/new"), "0")
}

func TestMountsPropagateAsAsked(t *testing.T) {
	volume := tmpfs(t, openDir(t))
	must(t, unix.Mount("", volume, "", unix.MS_SHARED, ""))
	b := newBundle(t, forever)
	b.spec.Linux.RootfsPropagation = "rshared"
	b.grant("CAP_SYS_ADMIN")
	for _, propagation := range []string{"rprivate", "rslave", "rshared"} {
		b.share(volume, "/"+propagation, propagation)
	}
	b.start()

	must(t, os.Mkdir(volume+"/down", 0o755))
	must(t, unix.Mount("tmpfs", volume+"/down", "tmpfs", 0, ""))
	wantLines(t, b.shell("grep /down /proc/mounts | cut -d ' ' -f 2 | sort"), "/rshared/down", "/rslave/down")
	must(t, unix.Unmount(volume+"/down", 0))

	for _, propagation := range []string{"rprivate", "rslave", "rshared"} {
		b.shell("cd /" + propagation + "; mkdir " + propagation + "; mount -t tmpfs tmpfs " + propagation)
		want(t, propagation+" reaches the host", get(mountinfo.Mounted(volume+"/"+propagation))(t), propagation == "rshared")
	}
	must(t, unix.Unmount(volume+"/rshared", 0))
}

func TestRootPropagation(t *testing.T) {
	b := newBundle(t, "")
	for propagation, words := range map[string]string{
		"shared": "shared", "slave": "master !shared", "private": "!master !shared", "unbindable": "unbindable",
	} {
		b.spec.Linux.RootfsPropagation = propagation
		wantMount(t, b.mounts(), "/", strings.Fields(words)...)
	}
}

func TestMaskedAndReadOnlyPaths(t *testing.T) {
	b := newBundle(t, `cat /secret/file /proc/keys | wc -c; ls /secret/dir | wc -l
		touch /secret/dir/new /frozen/new 2>&1; cat /frozen/file`)
	for _, name := range []string{"secret/file", "secret/dir/file", "frozen/file"} {
		b.write("rootfs/"+name, "text")
	}
	b.spec.Linux.MaskedPaths = append(b.spec.Linux.MaskedPaths, "/secret/file", "/secret/dir", "/absent")
	b.spec.Linux.ReadonlyPaths = append(b.spec.Linux.ReadonlyPaths, "/frozen", "/absent")
	b.wantOutput("0", "0", "touch: /secret/dir/new: Read-only file system", "touch: /frozen/new: Read-only file system", "text")
	wantMount(t, b.mounts(), "/proc/sys", "ro")
}

func TestAReadOnlyPathThatIsTheRootKeepsTheMasks(t *testing.T) {
	b := newBundle(t, "cat /proc/keys /../proc/keys | wc -c; touch /new 2>&1; grep -c ' /proc ' /proc/self/mounts")
	must(t, os.Symlink("/", b.path("rootfs", "top")))
	b.spec.Linux.ReadonlyPaths = append([]string{"/top"}, b.spec.Linux.ReadonlyPaths...)
	b.wantOutput("0", "touch: /new: Read-only file system", "1")

	b.spec.Linux.MaskedPaths = []string{"/top"}
	b.wantRefusal("mask /top", "the root")
}

func TestDevicesAreMadeAsDescribed(t *testing.T) {
	b := newBundle(t, "stat -c '%F %t:%T %a %u:%g' /dev/sub/char /dev/block /opt/fifo")
	b.spec.Linux.Devices = []specs.LinuxDevice{
		{Path: "/dev/sub/char", Type: "c", Major: unusedMajor, Minor: 1, FileMode: new(os.FileMode(0o640)), UID: new(uint32(5)), GID: new(uint32(6))},
		{Path: "/dev/block", Type: "b", Major: unusedMajor, Minor: 2, FileMode: new(os.FileMode(0o600))},
		{Path: "/opt/fifo", Type: "p", FileMode: new(os.FileMode(0o666))},
	}
	b.wantOutput("character special file 3c:1 640 5:6", "block special file 3c:2 600 0:0", "fifo 0:0 666 0:0")

	b.spec.Linux.Devices[0].Path = "/etc/passwd"
	b.wantRefusal("/etc/passwd")
}
