package bundle

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/images"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/rig"
)

func TestARunningContainerMovesToAnotherNode(t *testing.T) {
	registry := startRegistry(t, "")
	u := newUser(t)
	u.env = append(u.env, "REF="+registry+"/app:1")
	// Two files that a consistent snapshot finds at most one step apart, however long it takes.
	u.do(everyKind + makeKeys + `setfattr -h -n trusted.a -v b b/rootfs/k/symlink; mkdir volume; echo first >volume/node; cri-oci spec -b b
		runs b 'if test -e /a; then echo $(($(cat /a) - $(cat /z) <= 1)) $(cat /data/node); exit; fi
			i=0; while :; do i=$((i+1)); for f in a z; do echo $i >/tmp/n; mv /tmp/n /$f; done; done'
		edit b/config.json --arg dir $PWD '.mounts += [{"destination": "/data", "type": "bind", "source": ($dir + "/volume")}]'
		cri-oci run -d $ID b </dev/null >out 2>&1`)
	u.eventually(`ls b/rootfs/z`, "b/rootfs/z")
	u.want(`cri-oci bundle snapshot $ID s; cri-oci state $ID | jq -r .status; ls s/rootfs/data`, "running")
	digest := u.do(`{ cri-oci bundle split s; cri-oci bundle sign s --key key.pem; cri-oci bundle push s $REF; } >/dev/null; cri-oci bundle digest s`)

	// The second node has its own state and mount table, and none of the first's files but the certificate.
	u.write("second", `mount -t tmpfs tmpfs /run; mkdir /run/volume; cp cert.pem /run; cd /run; mount -t tmpfs tmpfs "$OLDPWD"
		cri-oci bundle pull $REF app; ls app; stat -c %a app; cri-oci bundle digest app
		echo second >volume/node; echo '{"mounts": [{"name": "data", "type": "bind", "source": "/run/volume"}]}' >app/runtime.json
		cri-oci bundle verify app --key cert.pem >/dev/null; cri-oci run --verify-key cert.pem moved app`)
	u.want(`unshare --mount --propagation private bash -e second`, "config.json rootfs signatures 700 "+digest+" 1 second")
}

func TestAPulledBundleGetsOnlyWhatTheHostGrants(t *testing.T) {
	registry := startRegistry(t, "")
	u := newUser(t)
	u.env = append(u.env, "REF="+registry+"/app:1")
	const send = `; echo '{"profile": "privileged"}' >b/runtime.json; cri-oci bundle push b $REF; rm -rf p; cri-oci bundle pull $REF p`
	const start = `rm -f b/config.json; cri-oci spec -b b; runs b 'echo $$; wc -c </proc/keys'; `
	for change, field := range map[string]string{
		`.hooks.createRuntime = [{"path": "/bin/true"}]`:                          "hooks.createRuntime",
		`.Hooks.Poststop = [{"path": "/bin/true"}]`:                               "hooks.poststop",
		`.mounts += [{"destination": "/h", "type": "bind", "source": "/"}]`:       "mounts[7] (/h)",
		`.mounts += [{"destination": "/h", "type": "bind", "source": "."}]`:       "mounts[7] (/h)",
		`.mounts += [{"destination": "/h", "type": "bind", "source": "escape"}]`:  "mounts[7] (/h)",
		`.mounts += [{"destination": "/h", "source": "rootfs", "type": "bind"}]`:  "mounts[7] (/h)",
		`.mounts += [{"destination": "/h", "type": "proc"}]`:                      "mounts[7] (/h)",
		`.mounts += [{"destination": "/h", "type": "devtmpfs"}]`:                  "mounts[7] (/h)",
		`.mounts[3].options += ["tmpcopyup"]`:                                     "mounts[3] (/dev/shm)",
		`.mounts[5].options += ["rw"]`:                                            "mounts[5] (/sys)",
		`.process.capabilities.bounding += ["CAP_SYS_ADMIN"]`:                     "process.capabilities",
		`.process.oomScoreAdj = -1000`:                                            "process.oomScoreAdj",
		`.linux.namespaces[1].path = "/proc/1/ns/net"`:                            "linux.namespaces",
		`.linux.devices = [{"path": "/dev/d", "type": "b", "major": 7}]`:          "linux.devices",
		`.linux.resources.devices += [{"allow": true, "access": "rwm"}]`:          "linux.resources",
		`.linux.cgroupsPath = "/"`:                                                "linux.cgroupsPath",
		`.linux.seccomp = {"defaultAction": "SCMP_ACT_LOG", "listenerPath": "/"}`: "linux.seccomp",
	} {
		u.do(start + `ln -sfn / b/escape; edit b/config.json '` + change + `'` + send)
		u.refused(`cri-oci run $ID p`, field+": a pulled bundle gets this only from the host's runtime.json")
	}
	u.refused(`cri-oci bundle split p`, "was pulled")
	u.refused(`cri-oci bundle join p`, "a pulled bundle")

	u.do(start + `edit b/config.json 'del(.linux.namespaces, .linux.maskedPaths) | .process.capabilities.bounding += ["CAP_SYS_TIME"]'` + send)
	u.want(`jq '{process: {capabilities: .process.capabilities}}' p/config.json >p/runtime.json; cri-oci run $ID p`, "1 0")
	u.want(`cri-oci bundle join p; ls p/signatures; cri-oci run $ID p`, "1 0")

	u.ocf(`"profile": "privileged", "devices": ["kmsg"], "events": {"pre-create": [{"path": "/bin/true"}]}, "processes": [{"args": ["sh"]}]`)
	u.do(`true` + send)
	u.refused(`cri-oci run $ID p`, "profile:", "linux.devices:", "events.pre-create:")
}

func TestShippingUsesTheUsersDockerCredentials(t *testing.T) {
	passwords := filepath.Join(t.TempDir(), "htpasswd") // "me" with the password "secret"
	must(t, os.WriteFile(passwords, []byte("me:$2b$04$HCC1kMab/dIj6T/WTSWN/.qXC78wjQZV2PkzON8lTKLTs7xxtXUOO\n"), 0o600))
	registry := startRegistry(t, "auth: {htpasswd: {realm: test, path: "+passwords+"}}\n")
	u := newUser(t)
	u.env = append(u.env, "HOST="+registry)
	u.refused(`cri-oci spec -b b; cri-oci bundle push b $HOST/app:1`, "401")
	u.want(`mkdir .docker; echo "{\"auths\": {\"$HOST\": {\"auth\": \"$(printf me:secret | base64)\"}}}" >.docker/config.json
		{ cri-oci bundle push b $HOST/app:1; cri-oci bundle push b $HOST/app:1; cri-oci bundle tag $HOST/app:1 $HOST/app:2; cri-oci bundle tag $HOST/app:2 $HOST/other:3; } |
			cut -d@ -f2 | uniq -c | awk '{print $1}'
		cri-oci bundle pull $HOST/other:3 p; cri-oci bundle digest p`, "4 "+u.do(`cri-oci bundle digest b`))
	u.refused(`cri-oci bundle pull $HOST/other:4 q`, "not found")
	u.refused(`cri-oci bundle pull $HOST/other:3 p`, "p exists")
}

func TestShippingShowsProgressOnlyOnATerminal(t *testing.T) {
	registry := startRegistry(t, "")
	u := newUser(t)
	u.env = append(u.env, "REF="+registry+"/app:1", "TERM=xterm")
	u.do(`cri-oci spec -b b`)
	for _, command := range []string{"push b $REF", "pull $REF p"} {
		u.want(`script -qec "cri-oci bundle `+command+`" /dev/null | grep ^total | tail -1 | grep -cE '\[=+\] .*iB done'`, "1")
	}
	u.want(`cri-oci bundle push b $REF 2>&1 >/dev/null; cri-oci bundle pull $REF q`, "")
}

func TestAPushedBundleIsAnImageThatAPodRuns(t *testing.T) {
	registry := startRegistry(t, "")
	r := rig.New(t, daemon.Options{})
	u := newUserBeside(t)
	u.do(`cri-oci spec -b b; runs b 'echo $(ls -A /) $TERM'; cri-oci bundle push b ` + registry + `/app:1`)
	r.Crictl("pull", registry+"/app:1")
	id := r.Run(r.RunPod(kubelet.PodConfig("p")), kubelet.ContainerConfig("c", registry+"/app:1"))
	r.WaitLog(id, "bin data dev etc proc sys tmp xterm")
}

func TestAnOrdinaryImageBecomesABundle(t *testing.T) {
	r := rig.New(t, daemon.Options{})
	image := r.BusyboxImage().With(images.Regular("etc/.wh.group", 0, ""), images.Regular("var/www/page", 0o644, "hello"))
	image.Config.User, image.Config.WorkingDir = "www-data", "/var/www"
	image.Config.Entrypoint, image.Config.Cmd = []string{"sh", "-c"}, []string{"id -u; cat page; echo; ls /etc"}
	newUserBeside(t).want(`cri-oci bundle pull `+r.Registry.Add("site", image)+` p; cri-oci run $ID p`, "33 hello passwd")
}

func TestAPodsContainerIsSnapshotAndOutlivesThePod(t *testing.T) {
	r := rig.New(t, daemon.Options{})
	u := newUserBeside(t)
	pod := r.RunPod(kubelet.PodConfig("origin"))
	id := r.Shell(pod, "c", `if test -e /state; then cat /state /etc/hostname; ls /sys/class/net; exit; fi; echo kept >/state; echo ready; sleep 1000`)
	r.WaitLog(id, "ready")
	u.do(`cri-oci bundle snapshot --state-dir ` + r.Daemon.StateDir + " " + id[:13] + ` s`)
	r.Exec(id, "true")
	r.Must(r.CRI.RemovePod(r.Context(), pod.ID))
	u.want(`cri-oci run $ID s`, "kept origin lo")
	u.refused(`cri-oci bundle snapshot nobody x`, "does not exist")
}

func TestADefaultAccessListDoesNotSpreadOnTheTrip(t *testing.T) {
	registry := startRegistry(t, "")
	u := newUser(t)
	// The kernel's encoding of u::rwx,u:7:rwx,g::r-x,m::rwx,o::r-x.
	const list = "0x0200000001000700ffffffff020007000700000004000500ffffffff10000700ffffffff20000500ffffffff"
	u.do(everyKind + `cri-oci spec -b b; setfattr -n system.posix_acl_default -v ` + list + ` b b/rootfs b/rootfs/k; touch b/rootfs/k/heir`)
	u.want(`cri-oci bundle push b `+registry+`/app:1 >/dev/null; cri-oci bundle pull `+registry+`/app:1 p; cri-oci bundle digest p`, u.do(`cri-oci bundle digest b`))
}
