package translate

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"
)

// TestEveryRequestFieldIsHonouredOrRefused walks each request of both services. A field passes if
// one of the samples has another outcome without it, or if a table below accounts for it.
func TestEveryRequestFieldIsHonouredOrRefused(t *testing.T) {
	f := newFixture(t)
	f.host.apparmor = true
	f.settings.Handlers = map[string]Handler{"other": {}}
	f.pod = `log_directory: "/logs"` + security(`privileged: true `+userNamespacePod)
	f.write("seccomp.profile", `{"defaultAction": "SCMP_ACT_LOG"}`)

	matters := make(map[string]bool)
	for _, sample := range samples(f) {
		outcome := f.outcome(sample)
		for _, path := range leaves(sample.ProtoReflect().Descriptor()) {
			without := proto.Clone(sample)
			clearPath(without.ProtoReflect(), strings.Split(path, ".")[1:])
			if !proto.Equal(sample, without) && f.outcome(without) != outcome {
				matters[path] = true
			}
		}
	}

	listed := slices.Concat(strings.Fields(readByHandlers), slices.Collect(maps.Keys(unread)))
	unused := slices.Clone(listed)
	for _, path := range requestFields() {
		i := slices.IndexFunc(listed, func(entry string) bool {
			return entry == path || strings.HasSuffix(entry, ".") && strings.HasPrefix(path, entry)
		})
		switch {
		case i < 0 && !matters[path]:
			t.Errorf("%s is neither honoured nor refused", path)
		case i >= 0 && matters[path]:
			t.Errorf("%s matters to translation, so %s must not be listed", path, listed[i])
		case i >= 0:
			unused = slices.DeleteFunc(unused, func(entry string) bool { return entry == listed[i] })
		}
	}
	same(t, "the entries that name no field", unused, nil)
}

// requestFields returns the path of every field of every request, such as Exec.tty.
func requestFields() (paths []string) {
	services := (&runtimeapi.VersionRequest{}).ProtoReflect().Descriptor().ParentFile().Services()
	for i := range services.Len() {
		for methods, j := services.Get(i).Methods(), 0; j < methods.Len(); j++ {
			paths = append(paths, leaves(methods.Get(j).Input())...)
		}
	}
	return paths
}

func leaves(request protoreflect.MessageDescriptor) (paths []string) {
	var walk func(string, protoreflect.MessageDescriptor)
	walk = func(prefix string, message protoreflect.MessageDescriptor) {
		for i := range message.Fields().Len() {
			field := message.Fields().Get(i)
			path := prefix + "." + string(field.Name())
			// Settings for Windows are refused as a whole, whatever they hold.
			if field.Message() == nil || field.IsMap() || field.Name() == "windows" {
				paths = append(paths, path)
			} else {
				walk(path, field.Message())
			}
		}
	}
	walk(strings.TrimSuffix(string(request.Name()), "Request"), request)
	return paths
}

func clearPath(message protoreflect.Message, path []string) {
	switch field := message.Descriptor().Fields().ByName(protoreflect.Name(path[0])); {
	case !message.Has(field):
	case len(path) == 1:
		message.Clear(field)
	case field.IsList():
		for list, i := message.Get(field).List(), 0; i < list.Len(); i++ {
			clearPath(list.Get(i).Message(), path[1:])
		}
	default:
		clearPath(message.Get(field).Message(), path[1:])
	}
}

// outcome is all that a request turns into. The payload does not count: it only repeats the request.
func (f *fixture) outcome(request proto.Message) string {
	var results []any
	var err error
	switch translator := f.translator(); request := request.(type) {
	case *runtimeapi.RunPodSandboxRequest:
		config, failure := translator.Pod(request)
		config.Payload = nil
		results, err = []any{config}, failure
	case *runtimeapi.CreateContainerRequest:
		config, spec, failure := translator.Container(f.runPod(), request, f)
		config.Payload = nil
		results, err = []any{config, spec}, failure
	case *runtimeapi.UpdateContainerResourcesRequest:
		resources, failure := translator.Update(request)
		results, err = []any{resources}, failure
	case *runtimeapi.UpdatePodSandboxResourcesRequest:
		resources, overhead, failure := PodResources(request.GetResources(), request.GetOverhead())
		results, err = []any{resources, overhead}, failure
	case *runtimeapi.PullImageRequest:
		credentials, failure := Credentials(request.GetAuth())
		results, err = []any{credentials}, failure
	}
	encoded, failure := json.Marshal(results)
	f.must(failure)
	return fmt.Sprint(string(encoded), err)
}

const (
	everyResource = `cpu_period: 1000 cpu_quota: 2000 cpu_shares: 3 memory_limit_in_bytes: 4096
		memory_swap_limit_in_bytes: 8192 cpuset_cpus: "0" cpuset_mems: "0"
		hugepage_limits {page_size: "2MB" limit: 5} unified {key: "pids.max" value: "6"}`
	twoRanges = `{length: 1 host_id: 500}, {container_id: 1 host_id: 600 length: 9}`
)

func samples(f *fixture) (all []proto.Message) {
	shared := []string{
		`metadata {attempt: 1} labels {key: "a"} annotations {key: "b"}`,
		security(`selinux_options {user: ":"}`), security(`selinux_options {role: ":"}`),
		security(`selinux_options {type: ":"}`), security(`selinux_options {level: ":"}`),
		security(`namespace_options {network: NODE}`), security(`namespace_options {ipc: NODE}`),
		security(`namespace_options {pid: NODE}`), security(`namespace_options {userns_options {mode: NODE}}`),
	}
	for _, text := range append(shared,
		`hostname: "h" log_directory: "/l" dns_config {servers: "::1" searches: "s" options: "o"}
		 port_mappings {protocol: UDP container_port: 1 host_port: 2 host_ip: "::1"}
		 linux {cgroup_parent: "/c" sysctls {key: "k"} overhead {`+everyResource+`} resources {`+everyResource+`}}`,
		`linux {overhead {oom_score_adj: 1001}}`, `linux {resources {oom_score_adj: 1001}}`,
		`windows {security_context {host_process: true}}`,
		security(`namespace_options {target_id: "t"}`),
		security(`namespace_options {userns_options {uids: [`+twoRanges+`] gids: [`+twoRanges+`]}}`),
	) {
		all = append(all, parse(f, &runtimeapi.RunPodSandboxRequest{},
			`runtime_handler: "other" config {metadata {name: "n" namespace: "s" uid: "u"}}`, `config {`+text+`}`))
	}
	for _, text := range append(shared,
		`command: "c" args: "a" working_dir: "/w" envs {key: "K" value: "v"} log_path: "l"
		 stdin: true stdin_once: true tty: true stop_signal: SIGNAL_SIGHUP image {user_specified_image: "b.example/app:2"}
		 devices {container_path: "/dev/x" host_path: "/dev/null" permissions: "r"}
		 linux {resources {oom_score_adj: 7 `+everyResource+`}}`,
		`mounts {container_path: "/m" host_path: "$DIR" readonly: true recursive_read_only: true mount_options: "nodev"
			uidMappings: [`+twoRanges+`] gidMappings: [`+twoRanges+`]}`,
		`mounts {container_path: "/m" image {image: "i"} readonly: true image_sub_path: "s"}`,
		`mounts {container_path: "/m" image {image: "i"} readonly: true propagation: PROPAGATION_BIDIRECTIONAL}`,
		`mounts {container_path: "/m" image {image: "i" runtime_handler: "unknown"} readonly: true}`,
		`image {runtime_handler: "unknown"}`, `CDI_devices {name: "v.example/c=d"}`, `windows {resources {cpu_count: 1}}`,
		security(`capabilities {add_capabilities: "BPF" drop_capabilities: "KILL" add_ambient_capabilities: "CHOWN"}
			run_as_username: "www" run_as_group {value: 7} supplemental_groups: 9 supplemental_groups_policy: Strict
			readonly_rootfs: true no_new_privs: true masked_paths: "/a" readonly_paths: "/b"
			seccomp {profile_type: Localhost localhost_ref: "$DIR/seccomp.profile"}`),
		security(`privileged: true`), security(`run_as_user {value: 1000}`),
		security(`apparmor {profile_type: Localhost localhost_ref: "p"}`),
		security(`apparmor_profile: "unconfined" seccomp_profile_path: "runtime/default"`),
		security(`namespace_options {pid: TARGET target_id: "t"}`), security(userNamespacePod),
		security(`namespace_options {userns_options {uids {container_id: 1 length: 1} gids {length: 1}}}`),
		security(`namespace_options {userns_options {uids {length: 1} gids {container_id: 1 length: 1}}}`),
	) {
		all = append(all, &runtimeapi.CreateContainerRequest{Config: f.request(text)})
	}
	return append(all,
		parse(f, &runtimeapi.UpdateContainerResourcesRequest{}, `linux {`+everyResource+`}`),
		parse(f, &runtimeapi.UpdateContainerResourcesRequest{}, `linux {oom_score_adj: 1001}`),
		parse(f, &runtimeapi.UpdateContainerResourcesRequest{}, `windows {cpu_count: 1}`),
		parse(f, &runtimeapi.UpdatePodSandboxResourcesRequest{}, `overhead {`+everyResource+`} resources {`+everyResource+`}`),
		parse(f, &runtimeapi.UpdatePodSandboxResourcesRequest{}, `overhead {oom_score_adj: 1001}`),
		parse(f, &runtimeapi.UpdatePodSandboxResourcesRequest{}, `resources {oom_score_adj: 1001}`),
		parse(f, &runtimeapi.PullImageRequest{}, `auth {username: "u" password: "p" server_address: "s" identity_token: "i" registry_token: "r"}`),
		parse(f, &runtimeapi.PullImageRequest{}, `auth {auth: "dTpw"}`),
	)
}
