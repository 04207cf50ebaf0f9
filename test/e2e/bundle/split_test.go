package bundle

import "testing"

func TestSplitAndJoinLoseNothing(t *testing.T) {
	u := newUser(t)
	u.do(`cri-oci spec -b b; runs b 'cat /etc/greeting'; echo hello >greeting
		edit b/config.json --arg dir $PWD '.future = {"a": 1} | .linux.later = true | .mounts[0].odd = "<&>"
			| .hooks.poststop = [{"path": "/bin/true"}] | .process.capabilities.bounding += ["CAP_SYS_ADMIN"] | del(.linux.readonlyPaths)
			| .mounts += [{"destination": "/etc/greeting", "source": ($dir + "/greeting"), "options": ["bind"]}]'
		jq -S . b/config.json >whole; cri-oci bundle convert b >spec`)
	u.want(`cri-oci bundle split b; cri-oci bundle validate b; cri-oci run $ID b`, "hello")
	u.want(`grep -cE "$PWD|hooks|SYS_ADMIN|rlimits|namespaces" b/config.json || true; jq -c '.mounts[-1]' b/config.json`, `0 {"name":"etc-greeting","path":"/etc/greeting"}`)
	u.want(`cri-oci bundle convert b | diff spec -`, "")
	u.refused(`cri-oci bundle split b`, "split format")
	u.want(`cri-oci bundle join b; jq -S . b/config.json | diff whole -; ls b`, "config.json rootfs")
	u.refused(`cri-oci bundle join b`, "has no runtime.json")
}

func TestJoiningADraftGivesACurrentBundle(t *testing.T) {
	u := newUser(t)
	u.draft("hostname")
	u.want(`cri-oci bundle join b; jq -r .ociVersion b/config.json; cri-oci run $ID b`, "1.0.1 lighthouse")
	u.ocf(`"processes": [{"args": ["a"]}, {"args": ["b"]}]`)
	u.refused(`cri-oci bundle join b`, "would lose the processes after the first")
	u.want(`cri-oci bundle convert b 2>&1 >/dev/null | grep -c 'no place for the processes'`, "1")
}

func TestAChangedRuntimeFileIsAppliedToARunningContainer(t *testing.T) {
	u := newUser(t)
	u.do(`cri-oci spec -b b; runs b 'exec sleep 1000'; cri-oci bundle split b; cri-oci run -d $ID b </dev/null >out 2>&1
		edit b/runtime.json '.linux.resources += {"memory": {"limit": 50331648}, "cpu": {"quota": 30000}} | .process.rlimits[0].soft = 77'
		cri-oci bundle apply $ID`)
	u.write("b/rootfs/limits", readLimits+`; awk '/open files/{print $4}' /proc/1/limits`)
	u.want(`cri-oci exec $ID sh /limits`, "50331648 30000 77")
}

func TestValidateListsEveryProblem(t *testing.T) {
	u := newUser(t)
	u.want(`cri-oci spec -b b; cri-oci bundle validate b
		edit b/config.json '.process.cwd = "here" | .linux.namespaces[1].type = "pid" | .mounts += [{"destination": "/x", "type": "bind", "source": "gone"}]'
		(cri-oci bundle validate b || echo status: $?) | cut -d: -f1`, "process.cwd linux.namespaces[1].type mounts[7].source status")
	u.refused(`printf '{\n"linux": {"sysctl": 3}}' >b/runtime.json; cri-oci bundle validate b`, "runtime.json, line 2", "sysctl")
}

func TestCopyKeepsEveryAttribute(t *testing.T) {
	u := newUser(t)
	u.do(everyKind + `cri-oci spec -b b; cd b/rootfs/k; chown -h 5:6 *; chmod 4711 file; setfattr -n user.a -v b dir; setfattr -h -n trusted.c -v d symlink
		truncate -s 1G sparse; echo end >>sparse; touch -h -d 2001-02-03 *`)
	const describe = `; find . -printf '%p %y %m %U %G %T@ %l %n\n' | sort; getfattr -Rhd -m - rootfs/k/{dir,symlink}; tail -c4 rootfs/k/sparse`
	u.want(`cri-oci bundle copy b c; cd c`+describe, u.do(`cd b`+describe))
	u.want(`du -m c/rootfs/k/sparse | cut -f1`, "1")
	u.refused(`cri-oci bundle copy b c`, "c exists")
	u.refused(`cri-oci bundle copy b b/rootfs/tmp`, "is inside")
}

func TestASnapshotIntoTheContainersOwnRootIsRefused(t *testing.T) {
	u := newUser(t)
	u.do(`cri-oci spec -b b; runs b 'exec sleep 1000'; cri-oci run -d $ID b </dev/null >out 2>&1`)
	u.refused(`cri-oci bundle snapshot $ID b/rootfs/tmp/s`, "is inside")
	u.want(`ls -A b/rootfs/tmp; cri-oci state $ID | jq -r .status`, "running")
}

func TestCopySharesBlocksWhereItCan(t *testing.T) {
	u := newUser(t)
	u.want(`truncate -s 320M disk; mkfs.xfs -q disk; mkdir xfs; mount -o loop disk xfs; trap 'umount xfs' EXIT
		cri-oci spec -b b; cp -a b xfs/b; sync -f xfs; cri-oci bundle copy xfs/b xfs/c; filefrag -v xfs/c/rootfs/bin/sh | grep -m1 -o shared`, "shared")
}

func TestApplyKeepsTheProfileOfTheCommandLine(t *testing.T) {
	u := newUser(t)
	u.write("b/rootfs/limit", `cd /sys/fs/cgroup; cat pids.max pids/pids.max 2>/dev/null; true`)
	u.want(`cri-oci spec -b b; runs b 'exec sleep 1000'; echo '{"profile": "untrusted"}' >b/runtime.json
		cri-oci run -d --profile default $ID b </dev/null >out 2>&1; cri-oci bundle apply $ID; cri-oci exec $ID sh /limit`, "max")
	u.want(`edit b/config.json '.annotations["cri-oci.bundle.profile"] = "privileged"'; cri-oci bundle convert b | jq .annotations`, "null")
}

func TestApplyLeavesAContainerPausedOnlyIfItWas(t *testing.T) {
	u := newUser(t)
	const apply = `cri-oci bundle apply $ID; cri-oci state $ID | jq -r .status; awk '/open files/{print $4}' /proc/$(cat pid)/limits`
	u.want(`cri-oci spec -b b; runs b 'exec sleep 1000'; cri-oci run -d --pid-file pid $ID b </dev/null >out 2>&1
		edit b/config.json '.process.rlimits[0].soft = 77'; `+apply, "running 77")
	u.want(`cri-oci pause $ID; edit b/config.json '.process.rlimits[0].soft = 78'; `+apply, "paused 78")
}

func TestSplitAddsNothingToASparseBundle(t *testing.T) {
	u := newUser(t)
	u.do(`cri-oci spec -b b; edit b/config.json '.future = 1 | del(.mounts, .linux)'; jq -S . b/config.json >whole`)
	u.want(`cri-oci bundle split b; cri-oci bundle convert b | jq .mounts; cri-oci bundle join b; jq -S . b/config.json | diff whole -`, "null")
	u.refused(`edit b/config.json '.profile = "privileged"'; cri-oci bundle split b`, "profile: a current bundle ignores")
}

func TestSplitKeepsAPrivateConfigurationPrivate(t *testing.T) {
	newUser(t).want(`cri-oci spec -b b; chown 5:6 b/config.json; chmod 600 b/config.json; cri-oci bundle split b; stat -c '%a %u:%g' b/*.json`, "600 5:6 600 5:6")
}

func TestValidateGoesOnAfterADraftsOwnProblems(t *testing.T) {
	u := newUser(t)
	u.ocf(`"cpus": 100000, "capabilities": ["KILL"], "namespaces": ["mount", "attic"], "processes": [{"args": []}]`)
	u.write("b/runtime.json", `{"hostname": "h", "profile": "kind", "mounts": [{"name": "nowhere"}]}`)
	u.refused(`cri-oci bundle validate b`, "cpus: ", "runtime.json: hostname: ", "runtime.json: mounts[0]: ", "profile: ", "process.args: ", "linux.namespaces[1].type: ")
}

func TestAnEmptyFolderIsFilledOrRefusedBeforeTheWork(t *testing.T) {
	u := newUser(t)
	u.want(`cri-oci spec -b b; mkdir empty here mounted; ln -s empty link; cri-oci bundle copy b link; ls empty`, "config.json rootfs")
	u.refused(`cd here; cri-oci bundle copy ../b .`, "is the current folder")
	u.refused(`mount -t tmpfs tmpfs mounted; trap 'umount mounted' EXIT; cri-oci bundle copy b mounted`, "is a mount point")
}
