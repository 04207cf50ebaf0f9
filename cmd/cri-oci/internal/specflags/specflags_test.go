package specflags

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"
	"github.com/spf13/pflag"
)

func TestSizes(t *testing.T) {
	for text, want := range map[string]int64{
		"-1": -1, "0": 0, "4096": 4096, "10b": 10, "2k": 2048, "2kB": 2048, "64 MiB": 64 << 20, "1.5G": 3 << 29,
		"9223372036854775807": 1<<63 - 1,
	} {
		if got, err := parseSize(text); got != want || err != nil {
			t.Errorf("parseSize(%q) = %d, %v, want %d", text, got, err, want)
		}
	}
	for _, text := range []string{"", "M", "-2", "-1k", "1,5G", "1x", "1mm", "1ib", "inf", "nan", "0x10", "8192P", "1..2k"} {
		if got, err := parseSize(text); err == nil {
			t.Errorf("parseSize(%q) = %d, want an error", text, got)
		}
	}
}

func FuzzParseSize(f *testing.F) {
	f.Add("1.5GiB")
	f.Fuzz(func(t *testing.T, text string) {
		if n, err := parseSize(text); err == nil && n < -1 {
			t.Errorf("parseSize(%q) = %d", text, n)
		}
	})
}

func parse(t *testing.T, declare func(*pflag.FlagSet), line string) {
	t.Helper()
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	declare(flags)
	if err := flags.Parse(strings.Fields(line)); err != nil {
		t.Fatal(err)
	}
}

func wantJSON[T any](t *testing.T, value T, want string) {
	t.Helper()
	if got, err := json.Marshal(value); string(got) != want || err != nil {
		t.Errorf("got  %s (%v)\nwant %s", got, err, want)
	}
}

func TestOnlyNamedLimitsAreSet(t *testing.T) {
	var r Resources
	parse(t, r.AddFlags, "--memory 1M --cpu-quota -1 --cpuset-cpus 0,1")
	got, err := r.Build()
	if err != nil {
		t.Fatal(err)
	}
	wantJSON(t, got, `{"memory":{"limit":1048576},"cpu":{"quota":-1,"cpus":"0,1"}}`)
}

func TestFlagsChangeACopyOfTheContainersProcess(t *testing.T) {
	spec := &specs.Spec{Process: &specs.Process{
		Terminal: true, Args: []string{"init"}, Env: []string{"A=1", "B=2"}, Cwd: "/", NoNewPrivileges: true,
		Capabilities: &specs.LinuxCapabilities{Bounding: []string{"CAP_KILL"}},
	}}
	before, _ := json.Marshal(spec)
	var p Process
	parse(t, p.AddFlags, "-e A=x,y -u 7:8 -g 9 --cwd /tmp -c CAP_CHOWN --no-new-privs=false")
	got, err := p.Build([]string{"ls"}, func() (*specs.Spec, error) { return spec, nil })
	if err != nil {
		t.Fatal(err)
	}
	wantJSON(t, got, `{"user":{"uid":7,"gid":8,"additionalGids":[9]},"args":["ls"],"env":["B=2","A=x,y"],"cwd":"/tmp",`+
		`"capabilities":{"bounding":["CAP_KILL","CAP_CHOWN"],"effective":["CAP_CHOWN"],"permitted":["CAP_CHOWN"]}}`)
	wantJSON(t, spec, string(before))
}
