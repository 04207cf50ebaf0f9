package cgroup

import (
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/cgroup/internal/devices"
	"github.com/cri-oci/cri-oci/internal/errkind"
)

// allowed is the meaning of a list of rules, for one kind of access to the
// character device 1:minor.
func allowed(rules []specs.LinuxDeviceCgroup, minor int64, access string) bool {
	for _, r := range slices.Backward(rules) {
		if r.Type != "b" && (r.Major == nil || *r.Major == 1) && (r.Minor == nil || *r.Minor == minor) &&
			(r.Access == "" || strings.Contains(r.Access, access)) {
			return r.Allow
		}
	}
	return true
}

func randomRules(random *rand.Rand) []specs.LinuxDeviceCgroup {
	rules := []specs.LinuxDeviceCgroup{{Allow: random.IntN(3) == 0}}
	for range random.IntN(6) {
		rules = append(rules, specs.LinuxDeviceCgroup{
			Allow:  random.IntN(2) == 0,
			Type:   []string{"", "a", "b", "c", "c"}[random.IntN(5)],
			Major:  []*int64{nil, new(int64(1)), new(int64(1)), new(int64(2))}[random.IntN(4)],
			Minor:  []*int64{nil, new(int64(5)), new(int64(7))}[random.IntN(3)],
			Access: []string{"", "r", "w", "rm", "rwm"}[random.IntN(5)],
		})
	}
	return rules
}

// A hybrid host can enforce the rules both ways, and they must agree.
func TestTheKernelDecidesAsTheRulesSay(t *testing.T) {
	hosts := map[string]*Host{}
	if host := discover(t); host.Has("devices") {
		hosts["list"] = host
	}
	if v2 := discover(t).v2; v2 != nil {
		hosts["eBPF"] = &Host{hierarchies: []*hierarchy{v2}, v2: v2, tracker: v2}
	}
	for name, host := range hosts {
		t.Run(name, func(t *testing.T) {
			r := onCgroupfs(t)
			r.host = host
			g, sh := r.container(&specs.LinuxResources{Devices: []specs.LinuxDeviceCgroup{{Type: "b"}}})
			sh.send("exec 2>&-")
			random, enforced := rand.New(rand.NewPCG(1, 2)), 0
			for range 150 {
				rules := randomRules(random)
				err := g.Update(t.Context(), &specs.LinuxResources{Devices: rules})
				if name == "list" && errors.Is(err, errkind.Unsupported) {
					continue
				}
				must(t, err)
				enforced++
				sh.send(`for d in zero full; do true </dev/$d; echo -n $?; true >/dev/$d; echo -n $?; done; echo`)
				got := strings.NewReplacer("0", " true", "1", " false").Replace(sh.line())
				want := " " + fmt.Sprint(allowed(rules, 5, "r"), allowed(rules, 5, "w"), allowed(rules, 7, "r"), allowed(rules, 7, "w"))
				if got != want {
					text, _ := json.Marshal(rules)
					t.Fatalf("%s\ngives%s, want%s", text, got, want)
				}
			}
			if enforced < 100 {
				t.Errorf("only %d sets of rules could be enforced", enforced)
			}
		})
	}
}

func TestTheLongestListOfRulesLoads(t *testing.T) {
	r := onCgroupfs(t)
	if r.host.v2 == nil {
		t.Skip("this host has no cgroup v2 to load a program into")
	}
	r.host = &Host{hierarchies: []*hierarchy{r.host.v2}, v2: r.host.v2, tracker: r.host.v2}
	rules := []specs.LinuxDeviceCgroup{{}}
	for minor := range int64(devices.MaxRules - 1) {
		rules = append(rules, specs.LinuxDeviceCgroup{Allow: minor%8 != 7, Type: "c", Major: new(int64(1)), Minor: &minor, Access: "rw"})
	}
	if _, sh := r.container(&specs.LinuxResources{Devices: rules}); !sh.ok(": </dev/zero") || sh.ok(": </dev/full") {
		t.Error("the rules are not enforced")
	}
	wantError(t, r.host.Check(&specs.LinuxResources{Devices: append(rules, rules[0])}), errkind.Invalid, "more than")
}
