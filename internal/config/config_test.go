package config

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"github.com/spf13/pflag"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantSame(t *testing.T, want, got *Config) {
	t.Helper()
	if diff := cmp.Diff(want, got, cmpopts.EquateEmpty(), cmpopts.EquateComparable(netip.Prefix{})); diff != "" {
		t.Errorf("the configuration differs (-want +got):\n%s", diff)
	}
}

func save(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func load(t *testing.T, args ...string) (*Config, error) {
	t.Helper()
	flags := pflag.NewFlagSet("test", pflag.ContinueOnError)
	source := NewSource(flags)
	must(t, flags.Parse(args))
	return source.Load()
}

func sample(t testing.TB) string {
	text, err := os.ReadFile("testdata/v1.toml")
	must(t, err)
	return string(text)
}

func TestAFileChangesWhatItNamesHoweverItIsSaved(t *testing.T) {
	want := Default()
	want.DataDir, want.Verbosity = "/srv/café", 2
	want.Runtime.Handlers["db"] = Handler{
		WritableCgroups: true, PodAnnotations: []string{"example.com/*"},
		Ulimits: map[string]Ulimit{"nofile": {1024, 65536}, "core": {0, 0}, "memlock": {1<<64 - 1, 1<<64 - 1}},
	}
	want.Image.WritableLayerQuota, want.Image.StallTimeout = Size{10 << 30}, Duration{90 * time.Second}
	want.Network.Mode, want.Network.CNI.BinDirs = "builtin", []string{"/usr/lib/cni"}
	want.Network.Builtin.Subnets = []netip.Prefix{netip.MustParsePrefix("10.1.0.0/24"), netip.MustParsePrefix("fd01::/64")}
	want.Tracing = Tracing{Endpoint: "https://collector:4317", SampleRate: 1}

	text := sample(t)
	windows := "\ufeff" + strings.ReplaceAll(text, "\n", "\r\n")
	wide, err := binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune(windows)))
	must(t, err)
	for _, saved := range []string{text, windows, string(wide)} {
		got, err := load(t, "--config", save(t, saved))
		must(t, err)
		wantSame(t, want, got)
	}
	if got := want.TraceOptions(); got.Collector != "collector:4317" || !got.TLS {
		t.Errorf("traces go to %+v", got)
	}
}

func TestAMistakeIsNamedWithItsLine(t *testing.T) {
	for text, want := range map[string]string{
		"\ndatadir = '/x'":                              "2: datadir is not a setting; here there are version, listen, data_dir,",
		"Listen = '/x'":                                 "1: Listen is not a setting",
		"[network]\n\n[network.cin]":                    "3: network.cin is not a setting; here there are mode, prefer_ipv6, cni, builtin",
		"#\nnetwork.cni.confdir = '/x'":                 "2: network.cni.confdir is not a setting",
		"\nnetwork = {cni = {confdir = '/x'}}":          "2: network.cni.confdir is not a setting",
		"[image]\npinned = []\nverbosity = 1":           "3: image.verbosity is not a setting",
		"[runtime.handlers.a]\nulimit = 1":              "2: runtime.handlers.a.ulimit is not a setting",
		"novelty = 1\nversion = 2":                      "2: version is 2, and this build reads version 1",
		"verbosity = '2'":                               `1: verbosity is "2", not a whole number`,
		"verbosity = 1.5":                               "1: verbosity is 1.5, not a whole number",
		"verbosity = 11":                                "1: verbosity is 11, not from 0 to 10",
		"network = 'builtin'":                           `1: network is "builtin", not a table`,
		"network = 2024-01-02":                          "1: network is 2024-01-02, not a table",
		"[[image]]":                                     "1: image is a list, not a table",
		"[network]\nmode = 'host'":                      `2: network.mode is "host", not one of cni, builtin`,
		"[network.cni]\nbin_dirs = '/x'":                `2: network.cni.bin_dirs is "/x", not a list in brackets`,
		"[network.cni]\nbin_dirs = [1]":                 "2: network.cni.bin_dirs is 1, not text in quotes",
		"[network.cni]\nbin_dirs = ['/a:/b']":           "2: network.cni.bin_dirs has \"/a:/b\", whose colon",
		"network.cni.plugin_timeout = 30":               "1: network.cni.plugin_timeout is 30, not a time such as '30s'",
		"network.builtin.subnets = ['']":                `1: network.builtin.subnets is "", not a subnet`,
		"network.builtin.subnets=['1.0.0.1/8']":         "1: network.builtin.subnets cannot be used: subnet 1.0.0.1/8 has host bits set",
		"network.builtin.bridge = '../all'":             `1: network.builtin.bridge is "../all"`,
		"[image]\npinned = ['*/app']":                   `2: image.pinned cannot be used: image name "*/app" is invalid`,
		"[runtime.handlers.a]\npod_annotations = ['[']": `2: runtime.handlers.a.pod_annotations has "[", which is not a pattern`,
		"network.builtin.mtu = 100":                     "1: network.builtin.mtu is 100, not from 576 to 65535",
		"nri.enabled = 'no'":                            `1: nri.enabled is "no", not true or false`,
		"data_dir = '~/data'":                           `1: data_dir has "~/data", which is not an absolute path`,
		"state_dir = '/var/lib/cri-oci/'":               "1: state_dir is the same folder as data_dir",
		"listen = 'tcp://0.0.0.0:1'":                    "only a unix:// socket can be served",
		"stream_address = '0.0.0.0:0'":                  `1: stream_address is "0.0.0.0:0", not a loopback address`,
		"metrics.address = '9537'":                      `1: metrics.address is "9537", not a host and a port`,
		"tracing.sample_rate = nan":                     "1: tracing.sample_rate is NaN, not from 0 to 1",
		"image.writable_layer_quota = '1.5Gi'":          `is "1.5Gi", not a whole number of bytes`,
		"image.writable_layer_quota = -1":               "is -1, not a whole number of bytes",
		"runtime.default_handler = 'kata'":              `1: runtime.default_handler is "kata", not one of default`,
		"\n[runtime.handlers.My_DB]":                    "2: runtime.handlers.My_DB cannot be named by a RuntimeClass",
		"runtime.handlers.a.ulimits.files = 1":          "1: runtime.handlers.a.ulimits.files is not a resource",
		"runtime.handlers.a.ulimits.as = '2:1'":         `is "2:1", whose soft limit is above its hard limit`,
		"\n\ndata_dir = /x":                             "config.toml:3: ",
		"verbosity = 1\nverbosity = 2":                  "config.toml:2: ",
		"\ndata_dir = '/caf\xe9'":                       "config.toml:2: the text is not UTF-8",
		"verbosity =\u00a01":                            `1: column 12 has '\u00a0' (U+00A0)`,
		"data_dir = “/x”":                               "1: column 12 has '“'",

		"listen = '/" + strings.Repeat("x", 107) + "'": "1: listen has 108 bytes",
	} {
		_, err := Parse("config.toml", []byte(text))
		if !errors.Is(err, errkind.Invalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v, want %s", text, err, want)
		}
	}
}

func TestFlagsWinOverTheFileAndMayBeRelative(t *testing.T) {
	file := save(t, sample(t))
	want, err := load(t, "--config", file)
	must(t, err)
	t.Chdir("/usr")
	want.Listen, want.DataDir, want.StateDir, want.CgroupDriver, want.Verbosity = "unix:///usr/s", "/usr/d", "/state", "systemd", 0
	want.Network.Mode, want.Network.CNI.ConfDir, want.Network.CNI.BinDirs = "cni", "/c", []string{"/usr/a,b", "/b"}
	got, err := load(t, "--config", file, "--listen", "s", "--data-dir", "d", "--state-dir", "/state", "--cgroup-driver", "systemd",
		"-v", "0", "--network", "cni", "--cni-conf-dir", "../c", "--cni-bin-dir", "a,b", "--cni-bin-dir", "/b")
	must(t, err)
	wantSame(t, want, got)

	for arg, want := range map[string]string{
		"--network=host":     `with the flags given, network.mode is "host"`,
		"--data-dir=":        `data_dir has ""`,
		"--listen=tcp://x:1": "only a unix:// socket",
		"--config=/missing":  "/missing: no such file",
	} {
		if _, err := load(t, "--config", file, arg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gives %v, want %s", arg, err, want)
		}
	}
}

func TestABaseSpecIsReadStrictly(t *testing.T) {
	settings := func(spec string) (string, error) {
		c, err := Parse("", fmt.Appendf(nil, "[runtime.handlers.a]\nbase_spec = %q\nulimits.nofile = 7", save(t, spec)))
		must(t, err)
		s, err := c.Settings()
		if err != nil {
			return "", err
		}
		return fmt.Sprint(s.Handlers["a"].BaseSpec.Process.Env, s.Handlers["a"].Rlimits), nil
	}
	if got, err := settings("\ufeff" + `{"process": {"env": ["A=1"]}}` + "\r\n"); got != "[A=1] [{RLIMIT_NOFILE 7 7}]" {
		t.Errorf("the handler has %s, %v", got, err)
	}
	for spec, want := range map[string]string{`{"procss": {}}`: `unknown field "procss"`, `{} {}`: "goes on after", `{`: "unexpected EOF"} {
		if _, err := settings(spec); err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), "handler a") {
			t.Errorf("%s gives %v, want %s", spec, err, want)
		}
	}
}

func TestAReloadNamesWhatTakesARestart(t *testing.T) {
	next, err := Parse("", []byte(sample(t)+"[nri]\nrequest_timeout = '1s'"))
	must(t, err)
	next.Image.ImportDir = "/srv/images"
	inForce, keys := Default().Reloaded(next)
	want := Default()
	want.Verbosity, want.Runtime, want.Image = 2, next.Runtime, next.Image
	want.Image.ImportDir = ""
	wantSame(t, want, inForce)
	if want := strings.Fields("data_dir image.import_dir network.mode network.cni.bin_dirs network.builtin.subnets nri.request_timeout " +
		"tracing.endpoint tracing.sample_rate"); !slices.Equal(keys, want) {
		t.Errorf("these take a restart: %v", keys)
	}
}

func wantRoundTrip(t *testing.T, c *Config) {
	t.Helper()
	text, err := c.Text()
	must(t, err)
	again, err := Parse("printed", text)
	if err != nil {
		t.Fatalf("%v:\n%s", err, text)
	}
	wantSame(t, c, again)
}

func TestWhatIsPrintedReadsBackTheSame(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	word := func() string {
		var runes []rune
		for alphabet := []rune("a '\"\\#\n\t[]=é😀"); random.IntN(8) > 0; {
			runes = append(runes, alphabet[random.IntN(len(alphabet))])
		}
		return string(runes)
	}
	for range 100 {
		c := Default()
		c.DataDir, c.Image.HostsDirs = "/"+word(), []string{"/" + word(), "/" + word()}
		c.Image.WritableLayerQuota = Size{random.Int64N(4096) << random.IntN(50)}
		c.Image.StallTimeout = Duration{1 + time.Duration(random.Int64())>>random.IntN(60)}
		c.Tracing.SampleRate = random.Float64()
		c.Runtime.Handlers["a"] = Handler{Ulimits: map[string]Ulimit{"stack": {random.Uint64N(1 << 40), 1<<64 - 1 - random.Uint64N(2)}}}
		wantRoundTrip(t, c)
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(sample(f)))
	f.Add([]byte("network = {cni = {plugin_timeout = 1979-05-27}}"))
	f.Fuzz(func(t *testing.T, text []byte) {
		if c, err := Parse("fuzz", text); err == nil {
			wantRoundTrip(t, c)
		}
	})
}

func TestTheManualDescribesEveryKey(t *testing.T) {
	manual, err := os.ReadFile("../../docs/configuration.md")
	must(t, err)
	var walk func(table reflect.Type)
	walk = func(table reflect.Type) {
		for i, key := range keysOf(table) {
			field := table.Field(i).Type
			if field.Kind() == reflect.Map {
				field = field.Elem()
			}
			if field.Kind() == reflect.Struct && keysOf(field)[0] != "" {
				walk(field)
			} else if !strings.Contains(string(manual), "`"+key+"`") {
				t.Errorf("the manual lacks %s of %s", key, table.Name())
			}
		}
	}
	walk(reflect.TypeFor[Config]())
}
