package network

import (
	"context"
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// These tests use plugins that do as they are told. Real ones are in test/e2e/network.

// scriptedPlugin logs its call, and then runs the file NAME.COMMAND if there is one.
const scriptedPlugin = `#!/bin/sh
printf '{"plugin":"%s","command":"%s","id":"%s","netns":"%s","args":"%s","config":%s}\n' \
	"${0##*/}" "$CNI_COMMAND" "$CNI_CONTAINERID" "$CNI_NETNS" "$CNI_ARGS" "$(cat)" >>"${0%/*}/calls"
[ ! -e "$0.$CNI_COMMAND" ] || . "$0.$CNI_COMMAND"
[ "$CNI_COMMAND" != ADD ] || echo '{"interfaces":[{"name":"br0"},{"name":"eth0"}],"ips":[
	{"interface":0,"address":"10.0.0.1/24"},{"interface":1,"address":"fd00::2/64"},{"address":"10.0.0.2/24"}]}'
`

type installation struct {
	*testing.T
	*Network
	options Options
}

type pluginCall struct {
	Plugin, Command, ID, NetNS, Args string
	Config                           map[string]json.RawMessage
}

func install(t *testing.T, version string, plugins ...string) installation {
	options := Options{Mode: CNI, Dir: t.TempDir(), ConfDir: t.TempDir(), BinDirs: []string{"/nowhere", t.TempDir()}}
	i := installation{t, open(t, options), options}
	for _, name := range []string{"first", "second", "portmap", "bandwidth"} {
		must(t, os.WriteFile(i.bin(name), []byte(scriptedPlugin), 0o700))
	}
	if len(plugins) > 0 {
		i.configure(version, plugins...)
	}
	return i
}

func (i installation) bin(name string) string { return filepath.Join(i.options.BinDirs[1], name) }

func (i installation) configure(version string, plugins ...string) {
	i.write("10-test.conflist", fmt.Sprintf(`{"cniVersion":%q,"name":"test","plugins":[%s]}`, version, strings.Join(plugins, ",")))
}

func (i installation) write(name, text string) {
	must(i, os.WriteFile(filepath.Join(i.options.ConfDir, name), []byte(text), 0o600))
}

func (i installation) script(name, text string) {
	must(i, os.WriteFile(i.bin(name), []byte(text), 0o600))
}

// calls returns those since the last time, and their summary.
func (i installation) calls() ([]pluginCall, string) {
	log, _ := os.ReadFile(i.bin("calls"))
	_ = os.Remove(i.bin("calls"))
	var calls []pluginCall
	var summary []string
	for line := range strings.Lines(string(log)) {
		var call pluginCall
		must(i, json.Unmarshal([]byte(line), &call))
		calls, summary = append(calls, call), append(summary, strings.TrimSpace(call.Command+" "+call.Plugin+" "+call.ID))
	}
	return calls, strings.Join(summary, ", ")
}

func (i installation) wantCalls(want string) []pluginCall {
	i.Helper()
	calls, got := i.calls()
	if got != want {
		i.Fatalf("the calls were %q, want %q", got, want)
	}
	return calls
}

func (i installation) attach(pod Pod) (*Attachment, error) {
	a := prepare(i, i.Network, pod)
	_, err := i.Attach(i.Context(), a)
	return a, err
}

const (
	first  = `{"type":"first"}`
	second = `{"type":"second"}`
)

func TestPluginsGetThePodAndDELGetsWhatADDGot(t *testing.T) {
	i := install(t, "1.0.0", `{"type":"first","mtu":1400,"capabilities":{"portMappings":true,"bandwidth":true,"dns":true,
		"cgroupPath":true,"ipRanges":true,"io.kubernetes.cri.pod-annotations":true}}`, second)
	must(t, i.SetPodCIDRs("10.244.1.0/24,fd44::/64"))
	a := prepare(t, i.Network, Pod{
		ID: "p", Name: "web", Namespace: "shop", UID: "u1", NetNS: newNamespace(t), CgroupParent: "/kubepods/u1",
		Ports:       []Port{tcp(8080), {Protocol: TCP, ContainerPort: 81}, {UDP, netip.MustParseAddr("192.0.2.1"), 53, 5353}},
		Annotations: map[string]string{ingressAnnotation: "1.5M"},
		DNS:         DNS{Servers: []string{"10.96.0.10"}},
	})
	addresses, err := i.Attach(t.Context(), a)
	if got := fmt.Sprint(addresses, err); got != "[10.0.0.2 fd00::2] <nil>" {
		t.Fatalf("Attach gives %s", got)
	}
	add := i.wantCalls("ADD first p, ADD second p")
	want := `{"bandwidth":{"ingressBurst":4294967295,"ingressRate":1500000},"cgroupPath":"/kubepods/u1",` +
		`"dns":{"servers":["10.96.0.10"]},"io.kubernetes.cri.pod-annotations":{"kubernetes.io/ingress-bandwidth":"1.5M"},` +
		`"ipRanges":[[{"subnet":"10.244.1.0/24"}],[{"subnet":"fd44::/64"}]],"portMappings":[` +
		`{"protocol":"tcp","hostPort":8080,"containerPort":80},{"protocol":"udp","hostIP":"192.0.2.1","hostPort":53,"containerPort":5353}]}`
	if diff := cmp.Diff(want, string(add[0].Config["runtimeConfig"])); diff != "" || add[1].Config["runtimeConfig"] != nil {
		t.Errorf("capabilities: %s; the second plugin, which asked for none, got %s", diff, add[1].Config["runtimeConfig"])
	}
	if want := "IgnoreUnknown=1;K8S_POD_NAMESPACE=shop;K8S_POD_NAME=web;K8S_POD_INFRA_CONTAINER_ID=p;K8S_POD_UID=u1"; add[0].Args != want {
		t.Errorf("CNI_ARGS is %s", add[0].Args)
	}

	i.configure("1.0.0", second)
	must(t, i.SetPodCIDRs("10.1.0.0/24"))
	must(t, open(t, i.options).Detach(t.Context(), a))
	del := i.wantCalls("DEL second p, DEL first p")[1]
	if !strings.Contains(string(del.Config["prevResult"]), "10.0.0.2/24") {
		t.Errorf("DEL has the previous result %s", del.Config["prevResult"])
	}
	del.Command = "ADD"
	delete(del.Config, "prevResult")
	if diff := cmp.Diff(add[0], del); diff != "" {
		t.Errorf("DEL differs from ADD:\n%s", diff)
	}
}

func TestAPluginWithNothingToDoIsNotRun(t *testing.T) {
	i := install(t, "1.0.0", first,
		`{"type":"portmap","snat":true,"capabilities":{"portMappings":true}}`, `{"type":"bandwidth","capabilities":{"bandwidth":true}}`)
	for want, pod := range map[string]Pod{
		"ADD first p":                  {ID: "p"},
		"ADD first p, ADD portmap p":   {ID: "p", Ports: []Port{tcp(80)}},
		"ADD first p, ADD bandwidth p": {ID: "p", Annotations: map[string]string{egressAnnotation: "1M"}},
	} {
		_, err := i.attach(pod)
		must(t, err)
		i.wantCalls(want)
	}
	i.configure("1.0.0", first, `{"type":"portmap","runtimeConfig":{}}`, `{"type":"bandwidth","ingressRate":1000}`)
	_, err := i.attach(Pod{ID: "p"})
	must(t, err)
	i.wantCalls("ADD first p, ADD portmap p, ADD bandwidth p")
}

func TestTheNetworkIsReadyOnceItIsConfigured(t *testing.T) {
	i := install(t, "")
	for _, step := range []struct{ file, text, want string }{
		{"notes.txt", "", "holds no CNI configuration"},
		{"._00-finder.conf", "\x00\x05", "holds no CNI configuration"},
		{"90.conf", `{"cniVersion":"0.3.1","name":"one","type":"first"}`, ""},
		{"80.conflist", "{\n\"name\": \"two\",\n}", "80.conflist:3: invalid character"},
		{"70.conflist", "", "70.conflist:1: unexpected end"},
		{"60.conflist", `[]`, "does not hold a JSON object"},
		{"55.conflist", `{"name":"a b","type":"first"}`, `the name "a b"`},
		{"50.conflist", `{"name":"two"}`, "names no plugin"},
		{"45.conflist", "{\"name\":\"caf\xe9\"}", "not UTF-8"},
		{"40.conflist", `{"cniVersion":"9.0.0","name":"two","type":"first"}`, `cniVersion "9.0.0"`},
		{"30.json", `{"name":"two","plugins":[{"type":"calico"}]}`, `CNI plugin "calico", which`},
		{"25.conf", `{"name":"two","type":"../bin/sh"}`, `CNI plugin "../bin/sh"`},
		{"20.conflist", "\ufeff{\"cniVersion\":\"1.0.0\",\r\n\"name\":\"two\",\"plugins\":[" + second + "]}\r\n", ""},
	} {
		i.write(step.file, step.text)
		status := i.Status(t.Context())
		_, err := i.Prepare(Pod{ID: "p"})
		if step.want == "" {
			must(t, status)
			must(t, err)
			continue
		}
		wantError(t, status, errkind.Unavailable, step.want)
		wantError(t, err, errkind.Unavailable, step.want)
	}
	i.wantCalls("")

	must(t, os.Mkdir(filepath.Join(i.options.ConfDir, "two"), 0o700))
	i.write("two/10-more.conf", first)
	_, err := i.attach(Pod{ID: "p"})
	must(t, err)
	i.wantCalls("ADD second p, ADD first p")
	if d := i.Describe(); filepath.Base(d.ConfFile) != "20.conflist" || !strings.Contains(string(d.Config), first) {
		t.Errorf("the description has %s: %s", d.ConfFile, d.Config)
	}
}

func TestStatusIsThePluginsAndAnswersWhileTheyHang(t *testing.T) {
	i := install(t, "1.1.0", first)
	says := func(want string) func() bool {
		return func() bool { return strings.Contains(fmt.Sprint(i.Status(t.Context())), want) }
	}
	i.script("first.STATUS", `echo '{"code":50,"msg":"no agent"}'; exit 1`)
	eventually(t, "the plugin's reason is reported", says("CNI plugin first, on STATUS: no agent"))
	i.script("first.STATUS", "")
	eventually(t, "the network is ready", says("<nil>"))
	i.calls()
	must(t, i.Status(t.Context()))
	i.wantCalls("")

	i.script("second.STATUS", `until [ -e "$0.go" ]; do sleep 0.05; done`)
	i.configure("1.1.0", second)
	wantError(t, i.Status(t.Context()), errkind.Unavailable, "have not answered STATUS")
	i.script("second.go", "")
	eventually(t, "the network is ready again", says("<nil>"))
}

func TestAPluginsFailureIsOneSentence(t *testing.T) {
	i := install(t, "1.0.0", first)
	for script, want := range map[string]string{
		`echo '{"code":7,"msg":"bad subnet","details":"use /24"}'; exit 1`: "CNI plugin first, on ADD: bad subnet; use /24",
		`printf 'panic:\n\tat \377line 3\n' >&2; exit 2`:                   "CNI plugin first, on ADD: exit status 2: panic: at ?line 3",
		`kill -9 $$`:                      "CNI plugin first, on ADD: signal: killed",
		`echo hello; exit`:                `CNI plugin first, on ADD: its answer is not JSON: "hello\n"`,
		`head -c 2000000 /dev/zero; exit`: "CNI plugin first, on ADD: its answer is larger than the limit of 1048576 bytes",
		`echo '{}'; exit`:                 "CNI network test gave eth0 no address",
		`echo '{"ips":[null],"interfaces":[null]}'; exit`: "CNI network test gave eth0 no address",
	} {
		i.script("first.ADD", script)
		if _, err := i.attach(Pod{ID: "p"}); err == nil || err.Error() != want {
			t.Errorf("%s gives %v, want %s", script, err, want)
		}
	}
	i.script("first.ADD", `echo '{"code":11,"msg":"starting"}'; exit 1`)
	_, err := i.attach(Pod{ID: "p"})
	wantError(t, err, errkind.Unavailable, "starting")
}

func TestAHungPluginDiesWithItsChildrenAndDelaysNoOtherPod(t *testing.T) {
	i := install(t, "1.0.0", first)
	i.script("first.ADD", `if [ "$CNI_CONTAINERID" = hung ]; then
		(sleep 999 & echo $! >"$0.new"); setsid sleep 999 & echo $! $$ >>"$0.new"; mv "$0.new" "$0.pids"; wait; fi`)
	ctx, cancel := context.WithCancel(t.Context())
	hung, failed := prepare(t, i.Network, Pod{ID: "hung"}), make(chan error)
	go func() { _, err := i.Attach(ctx, hung); failed <- err }()
	var pids []byte
	eventually(t, "the plugin hangs", func() bool { pids, _ = os.ReadFile(i.bin("first.pids")); return len(pids) > 0 })

	wantError(t, collect(i.Network), errkind.Unavailable)
	other, err := i.attach(Pod{ID: "other"})
	must(t, err)
	must(t, i.Detach(t.Context(), other))

	cancel()
	wantError(t, <-failed, context.Canceled, "CNI plugin first")
	for pid := range strings.FieldsSeq(string(pids)) {
		eventually(t, "process "+pid+" is dead", func() bool { _, err := os.Readlink("/proc/" + pid + "/exe"); return err != nil })
	}

	i.options.PluginTimeout = 50 * time.Millisecond
	_, err = open(t, i.options).Attach(t.Context(), hung)
	wantError(t, err, context.DeadlineExceeded, "no answer in 50ms")
}

func TestAChildThatAPluginLeavesBehindDoesNotHoldThePod(t *testing.T) {
	i := install(t, "1.0.0", first)
	i.script("first.ADD", `(until [ ! -e "$0" ]; do sleep 0.1; done) &`)
	_, err := i.attach(Pod{ID: "p"})
	must(t, err)
}

func TestAFailedDELStaysOwed(t *testing.T) {
	i := install(t, "1.0.0", first)
	netns := newNamespace(t)
	a, err := i.attach(Pod{ID: "p", NetNS: netns})
	must(t, err)
	i.script("first.DEL", "echo no agent; exit 1")
	i.configure("1.0.0", second)
	wantError(t, i.Detach(t.Context(), a), nil, "CNI plugin first, on DEL", "no agent")
	i.wantCalls("ADD first p, DEL first p")

	i.script("first.DEL", "")
	must(t, unix.Unmount(netns, 0))
	must(t, i.Detach(t.Context(), a))
	if del := i.wantCalls("DEL first p")[0]; del.NetNS != "" || del.Config["prevResult"] == nil {
		t.Errorf("with its namespace gone, DEL got %+v", del)
	}
}

func TestAnADDThatFailsOnItsConfigurationCanBeUndone(t *testing.T) {
	i := install(t, "1.0.0", first, second)
	i.script("second.ADD", "exit 1")
	i.script("second.DEL", "exit 1")
	a, err := i.attach(Pod{ID: "p"})
	wantError(t, err, nil, "second, on ADD")
	i.calls()
	wantError(t, i.Detach(t.Context(), a), nil, "second, on DEL")
	if _, calls := i.calls(); !strings.HasPrefix(calls, "DEL second p, DEL first p") {
		t.Errorf("the first plugin did not get to release its address: %s", calls)
	}
	i.configure("1.0.0", first)
	must(t, i.Detach(t.Context(), a))
}

func TestCollectSparesLivePodsAndBundles(t *testing.T) {
	i := install(t, "1.1.0", `{"type":"first","capabilities":{"portMappings":true}}`)
	for _, id := range []string{"live", "gone"} {
		_, err := i.attach(Pod{ID: id, Ports: []Port{tcp(8080)}})
		must(t, err)
	}
	_, err := i.AttachBundle(t.Context(), "bundle", newNamespace(t), nil, nil)
	must(t, err)
	i.calls()

	i.configure("1.1.0", second)
	must(t, collect(i.Network, "live"))
	calls := i.wantCalls("DEL first gone, GC second")
	if !strings.Contains(string(calls[0].Config["runtimeConfig"]), "8080") {
		t.Errorf("DEL got the capabilities %s", calls[0].Config["runtimeConfig"])
	}
	want := `[{"containerID":"bundle","ifname":"eth0"},{"containerID":"live","ifname":"eth0"}]`
	if got := string(calls[1].Config["cni.dev/valid-attachments"]); got != want {
		t.Errorf("the valid attachments are %s", got)
	}

	must(t, i.DetachBundle(t.Context(), "bundle"))
	must(t, i.DetachBundle(t.Context(), "bundle"))
	if del := i.wantCalls("DEL first bundle")[0]; del.NetNS == "" {
		t.Error("the bundle's namespace was gone before its DEL")
	}
	if left, _ := os.ReadDir(i.bundlesDir()); len(left) > 0 {
		t.Errorf("the bundle has left %v", left)
	}
}

func TestAHungCollectionGivesWayToAPod(t *testing.T) {
	i := install(t, "1.1.0", first)
	i.script("first.GC", `touch "$0.hangs"; sleep 999`)
	ended := make(chan error)
	go func() { ended <- collect(i.Network) }()
	eventually(t, "GC hangs", func() bool { _, err := os.Stat(i.bin("first.hangs")); return err == nil })
	_, err := i.attach(Pod{ID: "p"})
	must(t, err)
	wantError(t, <-ended, context.Canceled)
}

func TestABadPodIsRefusedBeforeAnythingHappens(t *testing.T) {
	i := install(t, "1.0.0", first)
	for want, pod := range map[string]Pod{
		"as K8S_POD_NAME":               {ID: "p", Name: "web;IP=10.0.0.9"},
		`protocol "icmp"`:               {ID: "p", Ports: []Port{{Protocol: "icmp", HostPort: 1, ContainerPort: 1}}},
		"no container port":             {ID: "p", Ports: []Port{{Protocol: TCP, HostPort: 1}}},
		"both container port 80 and 81": {ID: "p", Ports: []Port{tcp(1), tcp(1), {Protocol: TCP, HostPort: 1, ContainerPort: 81}}},
		`egress-bandwidth is "10Mbit"`:  {ID: "p", Annotations: map[string]string{egressAnnotation: "10Mbit"}},
	} {
		_, err := i.Prepare(pod)
		wantError(t, err, errkind.Invalid, want)
	}
	_, err := i.AttachBundle(t.Context(), "../escape", host, nil, nil)
	wantError(t, err, errkind.Invalid, "container ID")
	wantError(t, i.SetPodCIDRs("10.0.0.0/8,banana"), errkind.Invalid, `"banana"`)
	i.wantCalls("")
}

func TestStoredFormatsOpenAndNewerOnesAreRefused(t *testing.T) {
	for _, name := range []string{"attachment-cni-v1.json", "attachment-builtin-v1.json"} {
		stored, err := os.ReadFile(filepath.Join("testdata", name))
		must(t, err)
		var a Attachment
		must(t, json.Unmarshal(stored, &a))
		if again, err := json.Marshal(&a); err != nil || string(again)+"\n" != string(stored) {
			t.Errorf("%s is written back as %s, %v", name, again, err)
		}
	}
	wantError(t, json.Unmarshal([]byte(`{"version":2,"cni":[]}`), new(Attachment)), errkind.Unsupported, "version 2")
	wantError(t, json.Unmarshal([]byte(`{"version":1}`), new(Attachment)), nil, "exactly one")

	got := open(t, Options{Mode: CNI, Dir: "testdata"}).Describe().PodCIDRs
	if !slices.Equal(got, []netip.Prefix{netip.MustParsePrefix("10.244.1.0/24"), netip.MustParsePrefix("fd44::/64")}) {
		t.Errorf("the stored pod CIDRs are %v", got)
	}
	dir := t.TempDir()
	must(t, os.WriteFile(filepath.Join(dir, "pod-cidrs.json"), []byte(`{"version":2}`), 0o600))
	_, err := Open(Options{Mode: CNI, Dir: dir})
	wantError(t, err, errkind.Unsupported, "pod-cidrs.json has format version 2")
}
