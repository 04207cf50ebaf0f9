package bundle

import "testing"

const markPulled = `mkdir -p b/signatures; echo elsewhere >b/signatures/origin; `

func TestAPulledBundleCannotMoveProcFromItsMasks(t *testing.T) {
	u := newUser(t)
	u.do(`cri-oci spec -b b; runs b 'wc -c </proc/keys'; cp b/config.json whole.json; cri-oci bundle split b`)
	u.want(markPulled+`cri-oci run $ID b`, "0")
	u.refused(`edit b/config.json '.mounts[0].path = "/data"'; cri-oci run $ID b`, "mounts[0].path: ", "proc on /proc")
	u.refused(`rm b/runtime.json
		jq '.mounts += [{"destination": "/data", "source": "rootfs", "options": ["rbind"]}]' whole.json >b/config.json
		cri-oci run $ID b`, "mounts[7] (/data)")
	u.refused(`cp whole.json b/config.json; ln -s / b/volume; echo '{"mounts": [{"destination": "/data", "type": "bind", "source": "volume"}]}' >b/runtime.json
		cri-oci run $ID b`, "mounts[0].source: must be absolute")
}

func TestAPulledBundleSetsNoSysctlInANamespaceThatItJoins(t *testing.T) {
	u := newUser(t)
	u.write("b/runtime.json", `{"linux": {"namespaces": [{"type": "network", "path": "$PWD/shared"}]}}`)
	u.refused(markPulled+`cri-oci spec -b b; edit b/config.json '.linux.sysctl = {"net.ipv4.ip_forward": "1"}'
		cri-oci bundle convert b`, "linux.sysctl: a pulled bundle")
	u.refused(`sed -i s/network/uts/ b/runtime.json; cri-oci bundle convert b`, "hostname: a pulled bundle")
}

func TestAPulledDraftDoesNotVoidTheHostsSettings(t *testing.T) {
	u := newUser(t)
	u.ocf(`"profile": "default", "processes": [{"args": ["sh", "-c", "until test -s /data/id; do sleep 0.1; done; cat /data/id; grep CapBnd /proc/1/status"]},
		{"args": ["sh", "-c", "id -u >/data/id"]}]`)
	u.write("b/runtime.json", `{"process": {"user": {"uid": 7, "gid": 8}, "capabilities": {}},
		"linux": {"seccomp": {"defaultAction": "SCMP_ACT_ALLOW", "syscalls": [{"names": ["sync"], "action": "SCMP_ACT_ERRNO"}]}}}`)
	u.want(markPulled+`chmod 777 b/rootfs/data; cri-oci run $ID b`, "7 CapBnd: 0000000000000000")
	u.want(`echo '{"hooks": {"poststart": [{"path": "/p"}]}, "linux": {"maskedPaths": ["/etc"], "resources": {"pids": {"limit": 50}, "blockIO": {"weight": 20}}}}' >b/runtime.json
		cri-oci bundle convert b 2>/dev/null | jq -c '[.hooks.poststart[0].path, .linux.maskedPaths, .linux.resources.pids.limit, .linux.resources.blockIO.weight]'`,
		`["/p",["/etc"],50,20]`)
}

func TestSealWritesThroughNothingThatTheBundleHolds(t *testing.T) {
	u := newUser(t)
	u.want(makeKeys+`cri-oci spec -b b; echo kept >outside; ln outside b/config.json.tmp
		cri-oci bundle seal b --key key.pem >/dev/null; cat outside`, "kept")
}

func TestSplitRefusesAMountThatIsNoObject(t *testing.T) {
	newUser(t).refused(`cri-oci spec -b b; edit b/config.json '.mounts += [null]'; cri-oci bundle split b`, "mounts: ")
}

func TestAPulledBundleCannotLiftTheUntrustedProfilesLimit(t *testing.T) {
	u := newUser(t)
	u.want(markPulled+`cri-oci spec -b b; for limit in -1 null 5000 10; do
		edit b/config.json ".linux.resources.pids.limit = $limit"; cri-oci bundle convert --profile untrusted b | jq .linux.resources.pids.limit
	done`, "1024 1024 1024 10")
}
