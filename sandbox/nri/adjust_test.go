package nri

import (
	"encoding/json"
	"os"
	"reflect"
	"testing"

	"github.com/containerd/nri/pkg/api"
	specs "github.com/opencontainers/runtime-spec/specs-go"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/cri-oci/cri-oci/sandbox"
)

func parseSpec(t *testing.T, text string) *specs.Spec {
	spec := &specs.Spec{Process: &specs.Process{}, Linux: &specs.Linux{Resources: &specs.LinuxResources{}}}
	if err := json.Unmarshal([]byte(text), spec); err != nil {
		t.Fatal(err)
	}
	return spec
}

func TestEachAdjustmentReachesTheSpecAndLeavesWhatItShares(t *testing.T) {
	cdiDir := t.TempDir()
	const cdiFile = `{"cdiVersion":"0.5.0","kind":"example.com/gpu","devices":[{"name":"one","containerEdits":{"env":["GPU=1"]}}]}`
	if err := os.WriteFile(cdiDir+"/gpu.json", []byte(cdiFile), 0o600); err != nil {
		t.Fatal(err)
	}
	plugins := Plugins{options: Options{CDISpecDirs: func() []string { return []string{cdiDir} }}}
	for _, c := range []struct{ before, adjustment, want string }{
		{`{}`, `{}`, `{}`},
		{`{"annotations":{"a":"1","b":"1"}}`, `{"annotations":{"-a":"","-b":"","b":"2"}}`, `{"annotations":{"b":"2"}}`},
		{`{"process":{"args":["a"]}}`, `{"args":["b"],"linux":{"oomScoreAdj":{"value":5}}}`, `{"process":{"args":["b"],"oomScoreAdj":5}}`},
		{
			`{"mounts":[{"destination":"/a/b"},{"destination":"/gone"}]}`, `{"mounts":[{"destination":"-/gone"},{"destination":"/a","options":["rslave"]}]}`,
			`{"mounts":[{"destination":"/a","options":["rslave"]},{"destination":"/a/b"}],"linux":{"rootfsPropagation":"rslave"}}`,
		},
		{`{"hooks":{"poststop":[{"path":"/a"}]}}`, `{"hooks":{"poststop":[{"path":"/b"}]}}`, `{"hooks":{"poststop":[{"path":"/a"},{"path":"/b"}]}}`},
		{
			`{}`, `{"linux":{"devices":[{"path":"/dev/x","type":"c","major":1,"minor":3}]}}`,
			`{"linux":{"devices":[{"path":"/dev/x","type":"c","major":1,"minor":3}],"resources":{"devices":[{"allow":true,"type":"c","major":1,"minor":3,"access":"rw"}]}}}`,
		},
		{
			`{"linux":{"namespaces":[{"type":"ipc"},{"type":"pid"}]}}`, `{"linux":{"namespaces":[{"type":"-ipc"},{"type":"pid","path":"/p"}],"cgroupsPath":"/c","sysctl":{"k":"v"}}}`,
			`{"linux":{"namespaces":[{"type":"pid","path":"/p"}],"cgroupsPath":"/c","sysctl":{"k":"v"}}}`,
		},
		{
			`{}`, `{"linux":{"seccompPolicy":{"defaultAction":"SCMP_ACT_ERRNO","defaultErrno":{"value":38}},"netDevices":{"a":{"name":"b"}}}}`,
			`{"linux":{"seccomp":{"defaultAction":"SCMP_ACT_ERRNO","defaultErrnoRet":38},"netDevices":{"a":{"name":"b"}}}}`,
		},
		{
			`{}`, `{"linux":{"ioPriority":{"class":"IOPRIO_CLASS_BE","priority":2},"scheduler":{"policy":"SCHED_BATCH"},"memoryPolicy":{"mode":"MPOL_BIND","nodes":"0"}}}`,
			`{"process":{"ioPriority":{"class":"IOPRIO_CLASS_BE","priority":2},"scheduler":{"policy":"SCHED_BATCH"}},"linux":{"memoryPolicy":{"mode":"MPOL_BIND","nodes":"0"}}}`,
		},
		{`{"linux":{"intelRdt":{"closID":"a","enableMonitoring":true}}}`, `{"linux":{"rdt":{"closId":{"value":"b"}}}}`, `{"linux":{"intelRdt":{"closID":"b","enableMonitoring":true}}}`},
		{`{"linux":{"intelRdt":{"closID":"a"}}}`, `{"linux":{"rdt":{"remove":true}}}`, `{}`},
		{`{}`, `{"CDIDevices":[{"name":"example.com/gpu=one"}]}`, `{"process":{"env":["GPU=1"]}}`},
	} {
		var adjustment api.ContainerAdjustment
		if err := protojson.Unmarshal([]byte(c.adjustment), &adjustment); err != nil {
			t.Fatal(err)
		}
		template := parseSpec(t, c.before)
		spec := *template
		spec.Process, spec.Linux = new(*template.Process), new(*template.Linux)
		if err := plugins.adjust(&spec, &adjustment); err != nil {
			t.Fatalf("%s: %v", c.adjustment, err)
		}
		got, _ := json.Marshal(spec)
		if want, _ := json.Marshal(parseSpec(t, c.want)); string(got) != string(want) {
			t.Errorf("%s gives\n%s, want\n%s", c.adjustment, got, want)
		}
		if !reflect.DeepEqual(template, parseSpec(t, c.before)) {
			t.Errorf("%s changed the template", c.adjustment)
		}
		if message := containerMessage(&sandbox.Container{}, &spec); (message.Linux.SeccompPolicy == nil) != (spec.Linux.Seccomp == nil) {
			t.Errorf("after %s, plugins are shown %v", c.adjustment, message)
		}
	}
}
