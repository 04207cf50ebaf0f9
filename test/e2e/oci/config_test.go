package oci_test

import (
	"encoding/binary"
	"encoding/json"
	"os"
	"strings"
	"testing"
	"unicode/utf16"
)

func TestInvalidConfigurationIsRefusedWithItsField(t *testing.T) {
	const hook = `{"path":"/bin/true"`
	b := newBundle(t, "touch /tmp/ran")
	valid := get(json.Marshal(b.spec))(t)
	for change, field := range map[string]string{
		`{"ociVersion":""}`:                "ociVersion",
		`{"ociVersion":"one"}`:             "ociVersion",
		`{"ociVersion":"2.0.0"}`:           "ociVersion",
		`{"root":null}`:                    "root",
		`{"root":{"path":""}}`:             "root.path",
		`{"windows":{}}`:                   "windows",
		`{"solaris":{}}`:                   "solaris",
		`{"annotations":{"":"x"}}`:         "annotations",
		`{"mounts":[{"type":"tmpfs"}]}`:    "mounts[0].destination",
		`{"process":{"args":[]}}`:          "process.args",
		`{"process":{"args":["a\u0000"]}}`: "process.args[0]",
		`{"process":{"cwd":"tmp"}}`:        "process.cwd",
		`{"process":{"env":["NAME"]}}`:     "process.env[0]",
		`{"process":{"oomScoreAdj":1001}}`: "process.oomScoreAdj",

		`{"process":{"rlimits":[{"type":"RLIMIT_FUN"}]}}`:                         "process.rlimits[0]",
		`{"process":{"rlimits":[{"type":"RLIMIT_CORE","soft":2,"hard":1}]}}`:      "process.rlimits[0]",
		`{"process":{"rlimits":[{"type":"RLIMIT_CORE"},{"type":"RLIMIT_CORE"}]}}`: "process.rlimits[1]",
		`{"process":{"scheduler":{"policy":"SCHED_FAST"}}}`:                       "process.scheduler.policy",
		`{"process":{"ioPriority":{"class":"IOPRIO_CLASS_BE","priority":8}}}`:     "process.ioPriority",
		`{"hooks":{"poststop":[{"path":"true"}]}}`:                                "hooks.poststop[0].path",
		`{"hooks":{"createRuntime":[` + hook + `,"timeout":0}]}}`:                 "hooks.createRuntime[0].timeout",

		`{"mounts":[{"destination":"/a","source":"/tmp","options":["bind"],"uidMappings":[{"size":1}]}]}`: "mounts[0]",
		`{"mounts":[{"destination":"/a","source":"/tmp","options":["bind","idmap"]}]}`:                    "mounts[0]",

		`{"linux":{"namespaces":[{"type":"mount"}]}}`:                                            "hostname",
		`{"linux":{"namespaces":[{"type":"mount"},{"type":"uts"},{"type":"uts"}]}}`:              "linux.namespaces[2]",
		`{"linux":{"namespaces":[{"type":"mount"},{"type":"uts"},{"type":"space"}]}}`:            "linux.namespaces[2]",
		`{"linux":{"namespaces":[{"type":"mount"},{"type":"uts"},{"type":"ipc","path":"ipc"}]}}`: "linux.namespaces[2].path",
		`{"linux":{"namespaces":[{"type":"mount"},{"type":"uts"},{"type":"user"}]}}`:             "linux.uidMappings",

		`{"linux":{"uidMappings":[{"size":1}]}}`:                             "linux.uidMappings",
		`{"linux":{"timeOffsets":{"boottime":{"secs":1}}}}`:                  "linux.timeOffsets",
		`{"linux":{"devices":[{"path":"/dev/x","type":"z"}]}}`:               "linux.devices[0].type",
		`{"linux":{"sysctl":{"vm.no_such_parameter":"1"}}}`:                  "linux.sysctl",
		`{"linux":{"rootfsPropagation":"sideways"}}`:                         "linux.rootfsPropagation",
		`{"linux":{"maskedPaths":["relative"]}}`:                             "linux.maskedPaths[0]",
		`{"linux":{"readonlyPaths":["relative"]}}`:                           "linux.readonlyPaths[0]",
		`{"linux":{"personality":{"domain":"SUNOS"}}}`:                       "linux.personality",
		`{"linux":{"memoryPolicy":{"mode":"MPOL_FAST"}}}`:                    "linux.memoryPolicy",
		`{"linux":{"seccomp":{"defaultAction":"DENY"}}}`:                     "linux.seccomp.defaultAction",
		`{"linux":{"resources":{"blockIO":{"weightDevice":[{"major":8}]}}}}`: "linux.resources.blockIO.weightDevice",
		`{"linux":{"resources":{"rdma":{"mlx5_1":{}}}}}`:                     "linux.resources.rdma",
	} {
		// Decoding twice lays the change over a valid configuration.
		b.spec = nil
		must(t, json.Unmarshal(valid, &b.spec))
		if strings.HasPrefix(change, `{"mounts"`) {
			b.spec.Mounts = nil
		}
		must(t, json.Unmarshal([]byte(change), &b.spec))
		b.save()
		if r := b.try("run", b.id); r.code != 1 || !strings.Contains(r.stderr, field) {
			t.Errorf("%s: got exit code %d and %q, want an error about %s", change, r.code, r.stderr, field)
		}
	}
	want(t, "ran", exists(b.path("rootfs/tmp/ran")), false)
}

func TestMalformedConfigurationIsRefusedWithItsPlace(t *testing.T) {
	b := newBundle(t, "")
	for text, words := range map[string]string{
		"":                                 "config.json",
		"{\n\"hostname\": \"gr\xfc\xdf\"}": "line 2: the text is not UTF-8",
		"null":                             "no JSON object",
		"{\n\"ociVersion\": \"1.3.0\",\n}": "line 3",
		`{"process": {"args": "sh"}}`:      "process.args",
	} {
		b.write("config.json", text)
		b.try("create", b.id).wantFailure(t, 1, words)
	}
	must(t, os.Truncate(b.write("config.json", "{"), 1<<30))
	b.try("create", b.id).wantFailure(t, 1, "config.json")
}

func TestUnknownPropertiesAreIgnored(t *testing.T) {
	b := newBundle(t, "echo ran")
	text := strings.Replace(string(get(json.Marshal(b.spec))(t)), `"linux":{`, `"future":[1],"linux":{"colour":{"of":"magic"},`, 1)
	b.write("config.json", text)
	want(t, "output", b.ok("run", b.id), "ran")
}

func TestConfigurationMayBeSavedOnWindows(t *testing.T) {
	b := newBundle(t, "echo grüß")
	text := "\ufeff" + strings.ReplaceAll(string(get(json.MarshalIndent(b.spec, "", "\t"))(t)), "\n", "\r\n")
	wide := get(binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune(text))))(t)
	for _, saved := range []string{text, string(wide)} {
		b.write("config.json", saved)
		want(t, "output", b.ok("run", b.id), "grüß")
	}
}
