package limits

import (
	"encoding/json"
	"reflect"
	"testing"

	specs "github.com/opencontainers/runtime-spec/specs-go"
)

func TestChangeReplacesOnlyWhatItSets(t *testing.T) {
	parse := func(text string) (resources *specs.LinuxResources) {
		if err := json.Unmarshal([]byte(text), &resources); err != nil {
			t.Fatal(err)
		}
		return resources
	}
	for _, c := range []struct{ base, change, want string }{
		{`null`, `null`, `{}`},
		{`{"cpu":{"shares":2,"cpus":"0"},"memory":{"limit":9}}`, `{"cpu":{"shares":4},"memory":{}}`, `{"cpu":{"shares":4,"cpus":"0"},"memory":{"limit":9}}`},
		{`{"cpu":{"quota":5}}`, `{"cpu":{"quota":0}}`, `{"cpu":{"quota":0}}`},
		{`{"pids":{"limit":5}}`, `{"pids":{}}`, `{"pids":{"limit":5}}`},
		{`{"unified":{"a":"1","b":"1"}}`, `{"unified":{"b":"2"}}`, `{"unified":{"a":"1","b":"2"}}`},
		{
			`{"hugepageLimits":[{"pageSize":"2MB","limit":1},{"pageSize":"1GB","limit":1}]}`, `{"hugepageLimits":[{"pageSize":"2MB","limit":0}]}`,
			`{"hugepageLimits":[{"pageSize":"1GB","limit":1},{"pageSize":"2MB","limit":0}]}`,
		},
		{`{"devices":[{"allow":false}]}`, `{"devices":[{"allow":true,"major":1}]}`, `{"devices":[{"allow":false},{"allow":true,"major":1}]}`},
	} {
		base := parse(c.base)
		if got := Merge(base, parse(c.change)); !reflect.DeepEqual(got, parse(c.want)) {
			text, _ := json.Marshal(got)
			t.Errorf("%s with %s is %s, want %s", c.base, c.change, text, c.want)
		}
		if !reflect.DeepEqual(base, parse(c.base)) {
			t.Errorf("%s was changed", c.base)
		}
	}
}
