package bundle

import (
	"fmt"
	"testing"
)

// ocf writes an Open Container Format configuration with the given fields.
func (u *user) ocf(fields string) {
	u.write("b/config.json", `{"version": "1", "os": "linux", "arch": "$ARCH", "rootfs": "rootfs", `+fields+`}`)
}

func shell(script string) string { return fmt.Sprintf(`"args": ["sh", "-c", %q]`, script) }

const readLimits = `cd /sys/fs/cgroup; cat memory.max memory/memory.limit_in_bytes 2>/dev/null; cat cpu.max cpu/cpu.cfs_quota_us 2>/dev/null | cut -d' ' -f1`

func TestAnOpenContainerFormatBundleRunsAsItsFieldsSay(t *testing.T) {
	u := newUser(t)
	u.ocf(`"readonlyRootfs": true, "hostname": "lighthouse",
		"mounts": [
			{"type": "proc", "source": "proc", "destination": "/proc", "options": ""},
			{"type": "tmpfs", "source": "tmpfs", "destination": "/dev", "options": "nosuid,strictatime,mode=711,size=65536k"},
		],
		"devices": ["null", "zero", "net/tun"],
		"namespaces": ["process", "mount", "uts"],
		"capabilities": ["KILL", "NET_BIND_SERVICE"],
		"processes": [{"user": {"name": "daemon", "id": 0,}, "env": ["COLOUR=blue"], "cwd": "", ` +
		shell(`echo $$ $(hostname) $(id -u) $(id -g) $COLOUR $(pwd); stat -c %a /dev; stat -c %t:%T /dev/net/tun; grep CapBnd /proc/1/status
			touch /tmp/x 2>&1; readlink /proc/1/ns/net`) + `}]`)
	u.want(`cri-oci run $ID b`, "1 lighthouse 7 8 blue / 711 a:c8 CapBnd: 0000000000000420 touch: /tmp/x: Read-only file system "+u.do(`readlink /proc/self/ns/net`))

	u.ocf(`"cpus": 0.5, "memory": 64, "processes": [{` + shell(readLimits) + `}]`)
	u.want(`cri-oci run $ID b`, "67108864 50000")
}

func TestADraftIsRefusedByItsOwnErrorNames(t *testing.T) {
	u := newUser(t)
	const one = `"processes": [{"args": ["sh"]}]`
	for fields, message := range map[string]string{
		`"processes": [{"tty": true, "args": ["sh"]}, {"tty": true, "args": ["sh"]}]`: "processes[1].tty: THERE_CAN_BE_ONLY_ONE_TTY",
		`"cpus": 100000, ` + one:                            "cpus: NOT_ENOUGH_CPU",
		`"memory": 9000000000000000000, ` + one:             "memory: NOT_ENOUGH_MEM",
		`"os": "windows", ` + one:                           `os: the bundle is for "windows"`,
		`"arch": "s390x", ` + one:                           `arch: the bundle is for "s390x"`,
		`"devices": ["../etc/shadow"], ` + one:              "devices[0]:",
		`"capabilities": ["FLY"], ` + one:                   `"CAP_FLY" is not a capability`,
		`"events": {"on-fire": []}, ` + one:                 `events: "on-fire" is not one of`,
		`"processes": [{"user": "nobody", "args": ["sh"]}]`: `processes[0].user: user "nobody" is not in`,
		`"processes": [{"args": ["sh"]}, {"args": []}]`:     "processes[1]: process.args",
	} {
		u.ocf(fields)
		u.refused(`cri-oci run $ID b`, message)
		u.refused(`cri-oci bundle validate b`, message)
	}
}

func TestProcessesStartInOrderAndAgainWithEachStart(t *testing.T) {
	u := newUser(t)
	u.ocf(`"processes": [{` + shell(`echo first $$; exec sleep 1000`) + `}, {"user": {"id": 7}, ` + shell(`echo second $(id -u) $(test $$ -gt 1 && echo later)`) + `}]`)
	u.do(`cri-oci create $ID b </dev/null >>out 2>&1; cri-oci start $ID`)
	u.eventually(`sort out`, "first 1 second 7 later")
	u.do(`cri-oci start $ID`)
	u.eventually(`cut -d' ' -f1 out | sort`, "first first second second")
}

func TestTheOneTerminalGoesToTheProcessThatAsks(t *testing.T) {
	u := newUser(t)
	u.ocf(`"processes": [{` + shell(`until test -e /tmp/done; do sleep 0.05; done; tty`) + `}, {"tty": true, ` + shell(`tty; echo mine >/dev/tty; touch /tmp/done`) + `}]`)
	u.want(`cri-oci run $ID b || true`, "/dev/pts/0 mine not a tty")
}

func TestEventHandlersRunInOrderInsideAndOutside(t *testing.T) {
	u := newUser(t)
	handler := func(event, log string) string {
		return fmt.Sprintf(`%q: [{"path": "/bin/sh", "args": ["-c", "echo %s $(test $(hostname) = box && echo in) >>%s"]}]`, event, event, log)
	}
	events := handler("inside-pre-start", "/log") + "," + handler("inside-post-start", "/log")
	for _, event := range []string{"post-stop", "pre-create", "post-create", "outside-pre-start", "outside-post-start"} {
		events += "," + handler(event, "$PWD/b/rootfs/log")
	}
	u.ocf(`"hostname": "box", "events": {` + events + `}, "processes": [{` + shell("sleep 1000") + `}]`)
	u.want(`cri-oci create $ID b </dev/null >out 2>&1; cat b/rootfs/log`, "pre-create post-create")
	u.want(`: >b/rootfs/log; cri-oci start $ID; cri-oci delete -f $ID; cat b/rootfs/log`,
		"outside-pre-start inside-pre-start in inside-post-start in outside-post-start post-stop")
}

func (u *user) draft(script string) {
	u.write("b/config.json", `{"version": "0.1.0", "platform": {"os": "linux", "arch": "$ARCH"}, "hostname": "lighthouse",
		"root": {"path": "rootfs", "readonly": true},
		"mounts": [{"name": "proc", "path": "/proc"}, {"name": "dev", "path": "/dev"}, {"name": "sys", "path": "/sys"},
			{"name": "cgroup", "path": "/sys/fs/cgroup"}, {"name": "data", "path": "/data"}],
		"process": {"user": {"uid": 1, "gid": 1, "additionalGids": [5, 6]}, "cwd": "tmp", `+shell(script)+`},
		"linux": {"capabilities": ["KILL"], "rootfsPropagation": "slave"}}`)
}

func TestASplitBundleTakesItsHostsSettings(t *testing.T) {
	u := newUser(t)
	u.do(`mkdir volume; echo stored >volume/file`)
	u.draft(`id -G; pwd; cat /data/file /proc/sys/net/core/somaxconn; awk '/processes/{print $3}' /proc/1/limits; ulimit -n; stat -c '%a %t' /dev/extra; head -c1 /dev/extra | wc -c
		mkdir /dev/x 2>&1; grep CapBnd /proc/1/status; ` + readLimits)
	u.write("b/runtime.json", `{
		"mounts": [{"name": "data", "type": "bind", "source": "$PWD/volume", "options": ["rbind", "rw"]},
			{"type": "tmpfs", "source": "tmpfs", "destination": "/dev", "options": ["mode=777"]}],
		"hooks": {"prestart": [{"path": "/bin/sh", "args": ["-c", "echo pre $A >>$PWD/hooks"], "env": ["A=b"]}],
			"poststop": [{"path": "/bin/false"}, {"path": "/bin/sh", "args": ["-c", "echo post >>$PWD/hooks"]}]},
		"linux": {
			"namespaces": [{"type": "pid"}, {"type": "net"}, {"type": "mnt",}, {"type": "uts",},],
			"sysctl": {"net.core.somaxconn": "256"},
			"rlimits": [{"type": "RLIMIT_NPROC", "soft": 1024, "hard": 2048}, {"type": 7, "soft": 99, "hard": 99}],
			"devices": [{"path": "/dev/extra", "type": "c", "major": 1, "minor": 5, "permissions": "rwm", "fileMode": 0644, "uid": 0, "gid": 0}],
			"seccomp": {"defaultAction": "SCMP_ACT_ALLOW", "syscalls": [{"name": "mkdir", "action": "SCMP_ACT_ERRNO"}, {"name": "mkdirat", "action": "SCMP_ACT_ERRNO"}]},
			"resources": {"memory": {"limit": 33554432, "swappiness": -1, "kernel": 0}, "cpu": {"quota": 25000, "shares": 0}}
		}}`)
	u.want(`cri-oci run $ID b 2>errors; cat hooks; grep -c 'poststop hook 0' errors`,
		"1 5 6 /tmp stored 256 1024 99 644 1 1 mkdir: can't create directory '/dev/x': Operation not permitted CapBnd: 0000000000000020 33554432 25000 pre b post 1")
}

func TestASplitBundleIsIsolatedWithNoRuntimeFile(t *testing.T) {
	u := newUser(t)
	u.draft(`echo $$; ls /sys/class/net /data; wc -c </proc/keys`)
	u.want(`cri-oci run $ID b`, "1 /data: /sys/class/net: lo 0")
}

func TestASplitBundlesMountPointsAreNeverCreated(t *testing.T) {
	u := newUser(t)
	u.draft("true")
	u.write("b/runtime.json", `{"mounts": [{"name": "data", "type": "tmpfs", "source": "tmpfs"}]}`)
	u.do(`rmdir b/rootfs/data`)
	u.refused(`cri-oci run $ID b`, "mount /data: the mount point does not exist")
	u.refused(`cri-oci bundle validate b`, "no mount point /data")
	u.want(`ls b/rootfs`, "bin dev etc proc sys tmp")
	u.write("b/runtime.json", `{"mounts": [{"name": "dta", "type": "tmpfs"}]}`)
	u.refused(`cri-oci run $ID b`, `names no mount point "dta"`)
}

func TestASplitBundleRunsOnlyOnItsPlatform(t *testing.T) {
	u := newUser(t)
	for change, message := range map[string]string{
		`.platform.os = "windows"`: `platform.os: the bundle is for "windows"`,
		`.platform.arch = "s390x"`: `platform.arch: the bundle is for "s390x"`,
		`del(.platform)`:           "platform: is missing",
	} {
		u.draft("true")
		u.refused(`edit b/config.json '`+change+`'; cri-oci run $ID b`, message)
	}
}

func TestADraftIsSocketActivated(t *testing.T) {
	u := newUser(t)
	u.draft(`echo $LISTEN_FDS $LISTEN_PID; cat <&3`)
	u.want(`echo passed >file; LISTEN_FDS=1 LISTEN_PID=$$ exec cri-oci run $ID b 3<file`, "1 1 passed")
}

func TestSecurityProfiles(t *testing.T) {
	u := newUser(t)
	u.ocf(`"capabilities": ["KILL"], "profile": "untrusted", "processes": [{` +
		shell(`grep -E 'CapBnd|NoNew|Seccomp:' /proc/1/status | cut -f2; test -e /dev/kmsg && echo devices; test -c /proc/keys && echo masked; true`) + `}]`)
	u.want(`cri-oci run $ID b`, "0000000000000000 1 2 masked")
	u.want(`cri-oci run --profile default $ID b`, "00000020a80425fb 0 0 masked")
	u.want(`echo '{"profile": "privileged"}' >b/runtime.json; cri-oci run $ID b`, u.do(`grep CapBnd /proc/self/status | cut -f2`)+" 0 0 devices")
	u.refused(`cri-oci run --profile trusted $ID b`, `"trusted" is not default, privileged or untrusted`)
}

func TestADraftsResourcesAreConvertedWithTheLaterFields(t *testing.T) {
	u := newUser(t)
	u.draft("true")
	for written, want := range map[string]string{
		`"cpu": {"shares": 0, "quota": 9000, "burst": 500, "idle": 1}`:            `{"cpu":{"burst":500,"idle":1,"quota":9000}}`,
		`"memory": {"limit": 0, "kernelTCP": 8192, "checkBeforeUpdate": true}`:    `{"memory":{"checkBeforeUpdate":true,"kernelTCP":8192}}`,
		`"memory": {"disableOOMKiller": true, "useHierarchy": true}`:              `{"memory":{"disableOOMKiller":true,"useHierarchy":true}}`,
		`"disableOOMKiller": true, "memory": {"swappiness": 0}`:                   `{"memory":{"disableOOMKiller":true,"swappiness":0}}`,
		`"memory": {"limit": 8192, "swap": -1, "swappiness": -1}`:                 `{"memory":{"limit":8192,"swap":8192}}`,
		`"network": {"classId": "0x10"}, "hugepageLimits": null`:                  `{"network":{"classID":16}}`,
		`"network": {"classID": 16}, "pids": {"limit": 9}`:                        `{"network":{"classID":16},"pids":{"limit":9}}`,
		`"blockIO": {"blkioWeight": 20, "blkioThrottleReadBpsDevice": "8:0 100"}`: `{"blockIO":{"throttleReadBpsDevice":[{"major":8,"minor":0,"rate":100}],"weight":20}}`,
		`"memory": {"swap": 0}, "cpu": {"cpus": ""}, "network": {"classId": ""}`:  `null`,
	} {
		u.write("b/runtime.json", `{"linux": {"resources": {`+written+`}}}`)
		u.want(`cri-oci bundle convert b | jq -cS .linux.resources`, want)
	}
}

func TestADraftsLabelsMoveToItsProcess(t *testing.T) {
	u := newUser(t)
	u.draft("true")
	u.write("b/runtime.json", `{"linux": {"apparmorProfile": "strict", "selinuxProcessLabel": "user:role:type:s0"}}`)
	u.want(`cri-oci bundle convert b | jq -r '.process | .apparmorProfile, .selinuxLabel'`, "strict user:role:type:s0")
}

func TestADraftJoinsANamespaceByItsPath(t *testing.T) {
	u := newUser(t)
	u.draft("readlink /proc/1/ns/net")
	u.write("b/runtime.json", `{"linux": {"namespaces": [{"type": "pid"}, {"type": "mnt"}, {"type": "uts"}, {"type": "net", "path": "$PWD/net"}]}}`)
	u.want(`touch net; unshare --net=net true; trap 'umount net' EXIT
		{ nsenter --net=net readlink /proc/self/ns/net; cri-oci run $ID b; } | uniq -c | awk '{print $1}'`, "2")
}

func TestAHostsDevicesLeaveADraftsLimitsAlone(t *testing.T) {
	u := newUser(t)
	u.ocf(`"memory": 64, "cpus": 0.5, "devices": ["kmsg"], "processes": [{` + shell(`head -c1 /dev/extra | wc -c; test -e /dev/kmsg || echo gone; `+readLimits) + `}]`)
	u.write("b/runtime.json", `{"linux": {"devices": [{"path": "/dev/extra", "type": "c", "major": 1, "minor": 5, "permissions": "r"}]}}`)
	u.want(`cri-oci run $ID b`, "1 gone 67108864 50000")
	u.want(markPulled+`cri-oci bundle convert b | jq -c '.linux.resources.devices[]'`, `{"allow":true,"type":"c","major":1,"minor":5,"access":"r"}`)
}

func TestAHostsEmptyListTakesAwayADrafts(t *testing.T) {
	u := newUser(t)
	u.ocf(`"events": {"post-stop": [{"path": "/bin/true"}]}, "processes": [{"args": ["sh"]}]`)
	u.write("b/runtime.json", `{"hooks": {"poststop": []}, "linux": {"maskedPaths": [], "namespaces": []}}`)
	u.want(`cri-oci bundle convert b | jq -c '[.hooks.poststop, .linux.maskedPaths, (.linux.namespaces | length)]'`, "[null,null,6]")
}

func TestASettingInTheWrongPlaceIsRefused(t *testing.T) {
	u := newUser(t)
	for change, message := range map[string]string{
		`edit b/config.json '.mounts += [{"type": "tmpfs", "destination": "/tmp"}]'`: "mounts[5].path: is missing",
		`edit b/config.json '.mounts += [{"name": "data", "path": "/tmp"}]'`:         `mounts[5].name: "data" names an earlier`,
		`edit b/config.json '.linux.apparmorProfile = "strict"'`:                     "linux.apparmorProfile: belongs in runtime.json",
		`echo '{"root": {"readonly": true}}' >b/runtime.json`:                        "runtime.json: root: only config.json",
		`echo '{"linux": {"resources": {"memory": {"swap": -1}}}}' >b/runtime.json`:  "memory.swap: -1 forbids swap",
	} {
		u.draft("true")
		u.refused(`rm -f b/runtime.json; `+change+`; cri-oci run $ID b`, message)
	}
}

func TestAllProcessesOfADraftAreConfinedAlike(t *testing.T) {
	u := newUser(t)
	const describe = `echo $(ulimit -n; cat /proc/self/oom_score_adj; grep -E 'CapBnd|NoNew|Seccomp:' /proc/self/status | cut -f2)`
	u.ocf(`"capabilities": ["KILL"], "processes": [{` + shell(`until test -e /tmp/done; do sleep 0.05; done; `+describe) + `}, {` + shell(describe+`; touch /tmp/done`) + `}]`)
	u.write("b/runtime.json", `{"process": {"noNewPrivileges": true, "oomScoreAdj": 900}, "linux": {"rlimits": [{"type": "RLIMIT_NOFILE", "soft": 99, "hard": 99}],
		"seccomp": {"defaultAction": "SCMP_ACT_ALLOW", "syscalls": [{"name": "sync", "action": "SCMP_ACT_ERRNO"}]}}}`)
	u.want(`cri-oci run $ID b | uniq -c`, "2 99 900 0000000000000020 1 2")
}

func TestADraftsIDMappingsNeedNoRuntimeFile(t *testing.T) {
	u := newUser(t)
	u.draft(`cat /proc/self/uid_map`)
	u.want(`chmod 755 .. .; edit b/config.json '.linux.uidMappings = [{"hostID": 1000, "containerID": 0, "size": 10}] | .linux.gidMappings = .linux.uidMappings'
		cri-oci run $ID b; stat -c %u b/rootfs/bin`, "0 1000 10 0")
}
