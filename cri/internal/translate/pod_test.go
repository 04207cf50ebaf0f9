package translate

import (
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/sandbox"
)

func TestZeroValuesMeanASharedPIDNamespaceAndNoUserNamespace(t *testing.T) {
	pod := newFixture(t).runPod()
	if pod.PID != sandbox.ScopePod || pod.HostNetwork || pod.HostIPC || pod.UIDMappings != nil || pod.DNS != nil {
		t.Errorf("got %+v", pod.PodConfig)
	}
}

func TestOnlyPortsWithAHostPortArePublished(t *testing.T) {
	f := newFixture(t)
	f.pod = `port_mappings {container_port: 80} port_mappings {container_port: 53 host_port: 5353 protocol: SCTP host_ip: "::1"}`
	want := []sandbox.Port{{Protocol: "sctp", HostIP: netip.IPv6Loopback(), HostPort: 5353, ContainerPort: 53}}
	if got := f.runPod().Ports; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestDefaultSysctlsYieldToThePodAndStayOffTheNode(t *testing.T) {
	const ports, ping = "net.ipv4.ip_unprivileged_port_start", "net.ipv4.ping_group_range"
	f := newFixture(t)
	f.settings.UnprivilegedPorts, f.settings.UnprivilegedICMP = true, true
	for pod, want := range map[string]map[string]string{
		``: {ports: "0", ping: "0 2147483647"},
		`linux {sysctls {key: "net/ipv4/ping_group_range" value: "1 2"}}`: {ports: "0", "net/ipv4/ping_group_range": "1 2"},
		security(userNamespacePod):                                        {ports: "0"},
		security(`namespace_options {network: NODE}`):                     {},
	} {
		f.pod = pod
		same(t, pod, f.runPod().Sysctls, want)
	}
}

func TestAUserNamespaceMayHaveSeveralRanges(t *testing.T) {
	f := newFixture(t)
	f.pod = security(`namespace_options {userns_options {uids: [` + twoRanges + `] gids {host_id: 7 length: 1}}}`)
	same(t, "user mappings", f.runPod().UIDMappings, []specs.LinuxIDMapping{{HostID: 500, Size: 1}, {ContainerID: 1, HostID: 600, Size: 9}})
}

func TestBadPodsAreRefusedWithTheirCause(t *testing.T) {
	users := func(uids string) string {
		return security(`namespace_options {userns_options {gids {length: 1} ` + uids + `}}`)
	}
	f := newFixture(t)
	for config, words := range map[string]string{
		`log_directory: "logs"`:                                       "absolute",
		`hostname: "a\nb"`:                                            "hostname",
		`hostname: "` + strings.Repeat("a", 65) + `"`:                 "64 bytes",
		`dns_config {searches: "a\nnameserver ::1"}`:                  "control character",
		`port_mappings {host_port: 70000 container_port: 1}`:          "outside",
		`port_mappings {host_port: 1}`:                                "outside",
		`port_mappings {host_port: 1 container_port: 1 host_ip: "x"}`: "not an address",
		`port_mappings {protocol: 9}`:                                 "protocol has the unknown value 9",
		`linux {cgroup_parent: "/a/../../b"}`:                         "upwards",
		`linux {resources {cpu_shares: -1}}`:                          "cpu_shares",
		security(`run_as_group {value: 1}`):                           "needs run_as_user",
		security(`selinux_options {level: "s0,c4,c5"}`):               "SELinux level",
		security(`namespace_options {network: CONTAINER}`):            "only POD and NODE",
		security(`namespace_options {pid: TARGET}`):                   "not a pod",
		users(``):        "ID 0",
		users(`uids {}`): "empty",
		users(`uids {host_id: 4294967295 length: 1}`):                         "highest ID",
		users(`uids {length: 5} uids {container_id: 4 host_id: 9 length: 1}`): "overlap",
		users(`uids {length: 5} uids {container_id: 9 host_id: 4 length: 1}`): "overlap",
		users(`mode: NODE`):   "cannot have ID mappings",
		users(`mode: TARGET`): "only POD and NODE",
		security(`namespace_options {ipc: NODE userns_options {uids {length: 1} gids {length: 1}}}`):     "node's PID or IPC",
		`port_mappings {host_port: 1 container_port: 2}` + security(`namespace_options {network: NODE}`): "node's network",
	} {
		_, err := f.tryPod(config)
		refused(t, err, errkind.Invalid, words)
	}
	_, err := f.translator().Pod(nil)
	refused(t, err, errkind.Invalid, "metadata.name")
	_, err = f.translator().Pod(parse(f, &runtimeapi.RunPodSandboxRequest{}, `runtime_handler: "kata" config {metadata {name: "a"}}`))
	refused(t, err, errkind.Invalid, `"kata" is not configured`)
}
