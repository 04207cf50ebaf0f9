package translate

import (
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"
	"google.golang.org/protobuf/proto"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/internal/capability"
	"github.com/cri-oci/cri-oci/internal/errkind"
)

func TestCommandAndArgumentsReplaceTheImages(t *testing.T) {
	f := newFixture(t)
	f.image.Entrypoint, f.image.Cmd = []string{"entry"}, []string{"cmd"}
	for request, want := range map[string][]string{
		``:                       {"entry", "cmd"},
		`args: "a"`:              {"entry", "a"},
		`command: "c"`:           {"c"},
		`command: "c" args: "a"`: {"c", "a"},
	} {
		same(t, request, f.spec(request).Process.Args, want)
	}
	f.image.Entrypoint = []string{""}
	same(t, "a cleared entry point", f.spec(``).Process.Args, []string{"cmd"})
	f.image.Cmd = nil
	_, _, err := f.try(``)
	refused(t, err, errkind.Invalid, "gives a command")
}

func TestEnvironmentIsTheRequestsOverTheImagesOverTheDefaults(t *testing.T) {
	f := newFixture(t)
	f.image.Env, f.image.User = []string{"PATH=/opt", "A=image", "junk", "B=image"}, "www"
	same(t, "environment", f.spec(`tty: true envs {key: "A" value: "x=\377"} envs {key: "EMPTY"}`).Process.Env,
		[]string{"PATH=/opt", "HOSTNAME=web", "HOME=/var/www", "TERM=xterm", "A=x=\xff", "B=image", "EMPTY="})
	same(t, "environment of the image's next container", f.spec(``).Process.Env,
		[]string{"PATH=/opt", "HOSTNAME=web", "HOME=/var/www", "A=image", "B=image"})
}

func TestUsersAndGroups(t *testing.T) {
	f := newFixture(t)
	f.image.User = "www"
	for request, want := range map[string][]uint32{ // user, group, supplementary groups
		``:                                 {33, 33, 33, 50},
		`supplemental_groups: [60, 33, 5]`: {33, 33, 5, 33, 50, 60},
		`supplemental_groups: 60 supplemental_groups_policy: Strict`: {33, 33, 33, 60},
		`run_as_user {value: 1000}`:                                  {1000, 0, 0},
		`run_as_user {value: 1000} run_as_group {value: 7}`:          {1000, 7, 7},
		`run_as_username: "www" run_as_group {value: 7}`:             {33, 7, 7, 50},
	} {
		user := f.spec(security(request)).Process.User
		same(t, request, append([]uint32{user.UID, user.GID}, user.AdditionalGids...), want)
	}
}

func TestCapabilities(t *testing.T) {
	const kill, bpf = 1 << unix.CAP_KILL, 1 << unix.CAP_BPF
	f := newFixture(t)
	for request, want := range map[string][2]capability.Set{ // granted, ambient
		``: {defaultCapabilities},
		`add_capabilities: "bpf" drop_capabilities: "CAP_KILL"`:      {defaultCapabilities&^kill | bpf},
		`add_capabilities: "BPF" drop_capabilities: "ALL"`:           {bpf},
		`add_capabilities: "ALL" drop_capabilities: "KILL"`:          {capability.All &^ kill},
		`add_ambient_capabilities: "BPF" drop_capabilities: "all"`:   {bpf, bpf},
		`add_ambient_capabilities: "KILL" drop_capabilities: "KILL"`: {defaultCapabilities &^ kill},
	} {
		granted, ambient := want[0].Names(), want[1].Names()
		same(t, request, f.spec(security(`capabilities {`+request+`}`)).Process.Capabilities, &specs.LinuxCapabilities{
			Bounding: granted, Effective: granted, Permitted: granted, Inheritable: ambient, Ambient: ambient,
		})
	}
}

func TestANestedNodeLowersDefaultsAndRefusesWhatItLacks(t *testing.T) {
	f := newFixture(t)
	f.pod = security(`privileged: true`)
	f.host.capabilities &^= 1 << unix.CAP_SYS_RESOURCE
	f.host.minOOMScoreAdj = 100
	for i := range f.host.rlimits {
		f.host.rlimits[i].ceiling = 4096
	}
	process := f.spec(`linux {resources {oom_score_adj: -997} security_context {privileged: true}}`).Process
	same(t, "capabilities", process.Capabilities.Bounding, f.host.capabilities.Names())
	same(t, "OOM score", *process.OOMScoreAdj, 100)
	if !slices.Contains(process.Rlimits, specs.POSIXRlimit{Type: "RLIMIT_NOFILE", Soft: 4096, Hard: 4096}) {
		t.Errorf("the limits are %v", process.Rlimits)
	}
	asks := security(`capabilities {add_capabilities: "SYS_RESOURCE"}`)
	_, _, err := f.try(asks)
	refused(t, err, errkind.Unsupported, "CAP_SYS_RESOURCE")

	f.pod = security(userNamespacePod)
	if granted := f.spec(asks).Process.Capabilities.Effective; !slices.Contains(granted, "CAP_SYS_RESOURCE") {
		t.Errorf("in a user namespace it has only %v", granted)
	}
}

func TestAPrivilegedDebuggerJoinsAPodThatWasNotRunPrivileged(t *testing.T) {
	f := newFixture(t)
	request := call(f.request(security(`privileged: true`)))
	request.SandboxConfig = parse(f, &runtimeapi.PodSandboxConfig{}, security(`privileged: true`))
	pod := f.runPod()
	_, spec, err := f.translator().Container(pod, request, f)
	f.must(err)
	same(t, "the capabilities", spec.Process.Capabilities.Bounding, capability.Names)

	pod.Handler = UntrustedHandler
	_, _, err = f.translator().Container(pod, request, f)
	refused(t, err, errkind.Invalid, "forbids privileged mode")
}

func TestAPrivilegedContainerIsNotConfined(t *testing.T) {
	f := newFixture(t)
	f.host.apparmor, f.pod = true, security(`privileged: true`)
	request := security(`privileged: true seccomp {} masked_paths: "/a" readonly_paths: "/b" capabilities {drop_capabilities: "ALL"}`)
	spec := f.spec(request)
	if l := spec.Linux; l.Seccomp != nil || l.MaskedPaths != nil || l.ReadonlyPaths != nil || l.Namespaces != nil || spec.Process.ApparmorProfile != "" {
		t.Errorf("it is confined: %+v, AppArmor %q", l, spec.Process.ApparmorProfile)
	}
	same(t, "capabilities", spec.Process.Capabilities.Effective, capability.All.Names())
	same(t, "device rules", spec.Linux.Resources.Devices, []specs.LinuxDeviceCgroup{{Allow: true, Access: "rwm"}})
	for _, mount := range spec.Mounts {
		if slices.Contains(mount.Options, "ro") {
			t.Errorf("%s is read-only", mount.Destination)
		}
	}
	if !slices.ContainsFunc(spec.Linux.Devices, func(d specs.LinuxDevice) bool { return d.Path == "/dev/null" }) {
		t.Errorf("its devices are %v", spec.Linux.Devices)
	}

	f.settings.Handlers = map[string]Handler{"": {PrivilegedWithoutHostDevices: true}}
	same(t, "devices", f.spec(request).Linux.Devices, nil)
}

func TestEqualSeccompProfilesAreOnePointer(t *testing.T) {
	f := newFixture(t)
	profile := func(fields string) *specs.LinuxSeccomp { return f.spec(security(fields)).Linux.Seccomp }
	plain := profile(`seccomp {}`)
	if plain == nil || plain != profile(`seccomp_profile_path: "runtime/default"`) {
		t.Error("the default profile is missing, or made twice")
	}
	if plain == profile(`seccomp {} capabilities {add_capabilities: "SYS_ADMIN"}`) {
		t.Error("the default profile ignores the capabilities")
	}
	if profile(``) != nil || profile(`seccomp {profile_type: Unconfined} seccomp_profile_path: "runtime/default"`) != nil {
		t.Error("an unconfined container has a profile")
	}

	const local = `seccomp {profile_type: Localhost localhost_ref: "$DIR/p"}`
	f.write("p", "\ufeff{\r\n\"defaultAction\": \"SCMP_ACT_LOG\"}\r\n")
	if first := profile(local); first.DefaultAction != specs.ActLog || first != profile(`seccomp_profile_path: "localhost/$DIR/p"`) {
		t.Errorf("the file gives %+v, or is parsed twice", first)
	}
	f.write("p", `{"defaultAction": "SCMP_ACT_ALLOW"}`)
	same(t, "the action after an edit", profile(local).DefaultAction, specs.ActAllow)
	for text, words := range map[string]string{
		``: "end of JSON", `{}`: "defaultAction", `{"defaultAction": "SCMP_ACT_LOG", "syscalls": [null]}`: "null",
		`{"defaultAction": "SCMP_ACT_LOG", "syscalls": [{"names": ["chmod "]}]}`: `"chmod "`,
	} {
		f.write("p", text)
		_, _, err := f.try(security(local))
		refused(t, err, errkind.Invalid, words)
	}
}

func TestResourcesComeBackAsTheyWereAskedFor(t *testing.T) {
	f := newFixture(t)
	asked := parse(f, &runtimeapi.LinuxContainerResources{}, everyResource)
	if got := ResourceStatus(f.spec(`linux {resources {` + everyResource + `}}`).Linux.Resources); !proto.Equal(got, asked) {
		t.Errorf("got %v, want %v", got, asked)
	}
	same(t, "the default swap limit", *f.spec(`linux {resources {memory_limit_in_bytes: 9}}`).Linux.Resources.Memory.Swap, 9)
}

func TestAHostWithoutAControllerTakesOnlyLimitsThatNeedNone(t *testing.T) {
	f := newFixture(t)
	f.host.cgroups = Cgroups{}
	resources := f.spec(`linux {resources {hugepage_limits {page_size: "2MB"} memory_limit_in_bytes: 9 memory_swap_limit_in_bytes: 9}}`).Linux.Resources
	if resources.HugepageLimits != nil || resources.Memory.Swap != nil {
		t.Errorf("got %+v", resources)
	}
	for request, words := range map[string]string{
		`hugepage_limits {page_size: "2MB" limit: 1}`:             "hugetlb",
		`memory_limit_in_bytes: 9 memory_swap_limit_in_bytes: 10`: "swap accounting",
		`unified {key: "pids.max"}`:                               "pids.max needs cgroup v2",
	} {
		_, _, err := f.try(`linux {resources {` + request + `}}`)
		refused(t, err, errkind.Unsupported, words)
	}
}

func TestVolumesReplaceDefaultMountsAndParentsComeFirst(t *testing.T) {
	var destinations []string
	for _, mount := range newFixture(t).spec(`mounts {container_path: "/a/b" host_path: "$DIR"}
		mounts {container_path: "a/" host_path: "$DIR"} mounts {container_path: "/dev" host_path: "$DIR"}`).Mounts {
		destinations = append(destinations, mount.Destination)
	}
	same(t, "mounts", destinations, []string{"/proc", "/sys", "/sys/fs/cgroup", "/a", "/dev", "/a/b"})
}

func TestAMissingSourceIsMadeOnlyIfTheOperatorSaysSo(t *testing.T) {
	const mount = `mounts {container_path: "/m" host_path: "$DIR/new/folder"}`
	f := newFixture(t)
	_, _, err := f.try(mount)
	refused(t, err, errkind.NotFound, "mount /m: source "+f.dir+"/new/folder does not exist")

	f.settings.CreateHostPaths = true
	_, _, err = f.try(mount + `CDI_devices {name: "bad"}`)
	refused(t, err, errkind.Invalid, "CDI")
	if _, err := os.Stat(filepath.Join(f.dir, "new")); err == nil {
		t.Error("a refused request made a folder")
	}
	f.spec(mount)
	_, err = os.Stat(filepath.Join(f.dir, "new/folder"))
	f.must(err)
}

func TestStatusNamesTheImageAsTheUserDid(t *testing.T) {
	f := newFixture(t)
	for asked, want := range map[string][2]string{
		"b.example/app:2": {"b.example/app:2", "b.example/app@sha256:bb"},
		"b.example/app":   {"b.example/app:1", "b.example/app@sha256:bb"},
		"":                {"a.example/app:1", "a.example/app@sha256:aa"},
	} {
		config, _, err := f.try(`image {user_specified_image: "` + asked + `"}`)
		f.must(err)
		same(t, asked, [2]string{config.ImageName, config.ImageRef}, want)
	}
}

func TestBadContainersAreRefusedWithTheirCause(t *testing.T) {
	const bind, volume = `container_path: "/m" host_path: "$DIR" `, `container_path: "/m" image {image: "i"} `
	f := newFixture(t)
	for kind, requests := range map[errkind.Kind]map[string]string{
		errkind.Invalid: {
			`command: ""`:                             "empty",
			`args: "a\0b"`:                            "NUL",
			`envs {key: "A=B"}`:                       "environment variable",
			`envs {key: "A" value: "\0"}`:             `"A" holds a NUL`,
			`log_path: "../x"`:                        "log_path",
			`stop_signal: 99`:                         "stop_signal",
			`windows {resources {cpu_count: 1}}`:      "Windows",
			`linux {resources {oom_score_adj: 1001}}`: "oom_score_adj",
			`linux {resources {memory_limit_in_bytes: 9 memory_swap_limit_in_bytes: 8}}`: "below the memory limit",
			`mounts {}`: "below the root",
			`mounts {container_path: "/m" host_path: "rel"}`:               "absolute",
			`mounts {` + bind + `recursive_read_only: true}`:               "needs readonly",
			`mounts {` + bind + `mount_options: "suid"}`:                   `"suid"`,
			`mounts {` + bind + `uidMappings {length: 1}}`:                 "go together",
			`mounts {` + volume + `}`:                                      "read-only",
			`mounts {` + volume + `readonly: true image_sub_path: "../x"}`: "image_sub_path",
			`devices {host_path: "/dev/null" permissions: "x"}`:            "permissions",
			`devices {host_path: "$DIR"}`:                                  "neither a device",
			security(`privileged: true`):                                   "its pod is not",
			security(`run_as_user {value: 4294967296}`):                    "outside",
			security(`supplemental_groups: -1`):                            "outside",
			security(`run_as_username: "nemo"`):                            "nemo",
			security(`run_as_group {value: 7}`):                            "needs run_as_user",
			security(`run_as_user {} run_as_username: "www"`):              "exclude",
			security(`capabilities {drop_capabilities: "KIL"}`):            `"KIL"`,
			security(`seccomp {profile_type: Localhost}`):                  "no localhost_ref",
			security(`seccomp {localhost_ref: "/p"}`):                      "cannot have",
			security(`seccomp_profile_path: "/p"`):                         "none of",
			security(`masked_paths: "proc"`):                               "absolute",
			security(`selinux_options {type: "a\",b"}`):                    "SELinux type",
			security(`namespace_options {network: NODE}`):                  "its pod does not",
			security(`namespace_options {pid: TARGET}`):                    "target_id",
			security(userNamespacePod):                                     "differs",
		},
		errkind.NotFound: {
			`image {image: "missing"}`:                              "missing",
			`devices {host_path: "$DIR/gone"}`:                      "does not exist",
			`CDI_devices {name: "v.example/gpu=0"}`:                 "v.example/gpu=0",
			security(`seccomp_profile_path: "localhost/$DIR/gone"`): "does not exist",
		},
		errkind.Unsupported: {security(`apparmor {}`): "no AppArmor"},
	} {
		for request, words := range requests {
			_, _, err := f.try(request)
			refused(t, err, kind, words)
		}
	}
	_, _, err := f.translator().Container(f.runPod(), nil, f)
	refused(t, err, errkind.Invalid, "metadata.name")
	f.pod = security(userNamespacePod)
	_, _, err = f.try(security(`run_as_user {value: 1000}`))
	refused(t, err, errkind.Invalid, "user 1000 is not mapped")
}

func BenchmarkContainer(b *testing.B) {
	f := newFixture(b)
	translator, pod := f.translator(), f.runPod()
	request := f.request(`envs {key: "A" value: "b"} log_path: "app/0.log" mounts {container_path: "/m" host_path: "$DIR"}
		linux {resources {cpu_shares: 102 memory_limit_in_bytes: 1000000} security_context {seccomp {} masked_paths: "/proc/kcore"}}`)
	for b.Loop() {
		_, _, err := translator.Container(pod, call(request), f)
		f.must(err)
	}
}
