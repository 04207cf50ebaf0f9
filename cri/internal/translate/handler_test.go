package translate

import (
	"slices"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

func TestAHandlerGivesItsDefaultsToEachContainerAfresh(t *testing.T) {
	base := &specs.Spec{
		Process: &specs.Process{
			Env:          []string{"BASE=1"},
			Capabilities: &specs.LinuxCapabilities{Bounding: []string{"CAP_KILL"}},
			Rlimits:      []specs.POSIXRlimit{{Type: "RLIMIT_CORE"}, {Type: "RLIMIT_NOFILE", Soft: 1, Hard: 1}},
		},
		Linux: &specs.Linux{Seccomp: &specs.LinuxSeccomp{DefaultAction: specs.ActLog}},
	}
	f := newFixture(t)
	f.pod = `annotations {key: "a.example/x" value: "1"} annotations {key: "other"} annotations {key: "io.kubernetes.cri.sandbox-id"}`
	f.settings.DefaultHandler = "tuned"
	f.settings.Handlers = map[string]Handler{"tuned": {
		BaseSpec: base, WritableCgroups: true, PodAnnotations: []string{"a.example/*", "io.*"},
		Rlimits: []specs.POSIXRlimit{{Type: "RLIMIT_NOFILE", Soft: 100, Hard: 200}},
	}}
	translator, pod := f.translator(), f.runPod()
	_, _, err := translator.Container(pod, call(f.request(`envs {key: "BASE" value: "2"}`+security(`capabilities {add_capabilities: "BPF"}`))), f)
	f.must(err)
	_, spec, err := translator.Container(pod, call(f.request(``)), f)
	f.must(err)

	same(t, "handlers", translator.Handlers(), []string{"", "tuned", "untrusted"})
	same(t, "capabilities", spec.Process.Capabilities.Effective, []string{"CAP_KILL"})
	same(t, "annotations", []string{spec.Annotations["a.example/x"], spec.Annotations["io.kubernetes.cri.sandbox-id"]}, []string{"1", "p1"})
	_, passed := spec.Annotations["other"]
	for what, holds := range map[string]bool{
		"keeps other annotations out":  !passed,
		"has the base's variable":      slices.Contains(spec.Process.Env, "BASE=1"),
		"has the base's profile":       spec.Linux.Seccomp == base.Linux.Seccomp,
		"has the base's core limit":    slices.Contains(spec.Process.Rlimits, specs.POSIXRlimit{Type: "RLIMIT_CORE"}),
		"has the handler's file limit": slices.Contains(spec.Process.Rlimits, specs.POSIXRlimit{Type: "RLIMIT_NOFILE", Soft: 100, Hard: 200}),
		"may write to its cgroup":      !slices.Contains(spec.Mounts[len(spec.Mounts)-1].Options, "ro"),
	} {
		if !holds {
			t.Errorf("it is not true that the container %s", what)
		}
	}
}

func TestBadSettingsAreRefused(t *testing.T) {
	f := newFixture(t)
	f.host.cgroups.Unified = false
	only := func(h Handler) Settings { return Settings{Handlers: map[string]Handler{"h": h}} }
	for words, settings := range map[string]Settings{
		`default runtime handler "x"`:  {DefaultHandler: "x"},
		"CDI folder":                   {CDISpecDirs: []string{"cdi"}},
		`"h": resource limit "nofile"`: only(Handler{Rlimits: []specs.POSIXRlimit{{Type: "nofile"}}}),
		"above its hard limit":         only(Handler{Rlimits: []specs.POSIXRlimit{{Type: "RLIMIT_AS", Soft: 1}}}),
		"pattern":                      only(Handler{PodAnnotations: []string{"["}}),
	} {
		_, err := New(f.host, settings)
		refused(t, err, errkind.Invalid, words)
	}
	_, err := New(f.host, only(Handler{WritableCgroups: true}))
	refused(t, err, errkind.Unsupported, "cgroup v2")
}
