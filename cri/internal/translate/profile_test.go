package translate

import (
	"slices"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/capability"
	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/oci"
)

func TestAProfileSetsTheCapabilities(t *testing.T) {
	f := newFixture(t)
	for profile, count := range map[Profile]int{"": 14, ProfileDefault: 15, ProfilePrivileged: len(capability.Names), ProfileUntrusted: 0} {
		f.settings.Handlers = map[string]Handler{"": {Profile: profile}}
		same(t, "capabilities with profile "+string(profile), len(f.spec(``).Process.Capabilities.Bounding), count)
	}
	_, err := New(f.host, Settings{DefaultHandler: "privileged"})
	refused(t, err, errkind.Invalid, "not configured")
	_, err = New(f.host, Settings{Handlers: map[string]Handler{"h": {Profile: "safe"}}})
	refused(t, err, errkind.Invalid, `profile "safe"`)
}

func TestTheUntrustedHandlerConfinesAlsoWhenItIsTuned(t *testing.T) {
	f := newFixture(t)
	f.settings.DefaultHandler, f.host.apparmor = "untrusted", true
	for _, f.settings.Handlers = range []map[string]Handler{nil, {"untrusted": {Rlimits: []specs.POSIXRlimit{{Type: "RLIMIT_CORE"}}}}} {
		spec := f.spec(security(`seccomp {profile_type: Unconfined} masked_paths: "/own"`))
		process, linux := spec.Process, spec.Linux
		if !process.NoNewPrivileges || process.ApparmorProfile != oci.DefaultAppArmorProfile || linux.Seccomp == nil || *linux.Resources.Pids.Limit != 1024 ||
			!slices.Contains(linux.MaskedPaths, "/own") || !slices.Contains(linux.MaskedPaths, "/proc/kcore") || !slices.Contains(linux.ReadonlyPaths, "/proc/sys") {
			t.Errorf("it is not confined: %+v %+v", process, linux)
		}
	}
}

func TestTheUntrustedProfileRefusesEachPrivilege(t *testing.T) {
	f := newFixture(t)
	f.settings.DefaultHandler = "untrusted"
	for _, request := range []string{
		`privileged: true`, `namespace_options {network: NODE}`, `namespace_options {ipc: NODE}`,
		`namespace_options {pid: NODE}`, `selinux_options {type: "spc_t"}`,
	} {
		_, err := f.tryPod(security(request))
		refused(t, err, errkind.Invalid, "untrusted profile")
	}
	for _, request := range []string{
		security(`namespace_options {pid: NODE}`), security(`selinux_options {type: "spc_t"}`),
		security(`capabilities {add_capabilities: "KILL"}`), security(`capabilities {add_ambient_capabilities: "KILL"}`),
		security(`seccomp_profile_path: "localhost//p"`), security(`apparmor_profile: "unconfined"`),
		`devices {host_path: "/dev/null"}`, `annotations {key: "cdi.k8s.io/x" value: "v.example/c=d"}`,
		`mounts {propagation: PROPAGATION_BIDIRECTIONAL}`,
	} {
		_, _, err := f.try(request)
		refused(t, err, errkind.Invalid, "untrusted profile")
	}
}
