package rdt

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// standIn is a folder in which groups appear with their files, as in resctrl.
func standIn(t *testing.T) resctrl {
	mkdir := func(path string) error {
		if err := os.Mkdir(path, 0o755); err != nil {
			return err
		}
		return errors.Join(os.Mkdir(filepath.Join(path, "mon_groups"), 0o755),
			os.WriteFile(filepath.Join(path, "tasks"), nil, 0o644), os.WriteFile(filepath.Join(path, "schemata"), nil, 0o644))
	}
	r := resctrl{filepath.Join(t.TempDir(), "resctrl"), mkdir, os.RemoveAll}
	must(t, mkdir(r.root))
	return r
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (r resctrl) expect(t *testing.T, name, want string) {
	t.Helper()
	if got, err := os.ReadFile(filepath.Join(r.root, name)); string(got) != want || err != nil {
		t.Errorf("%s holds %q (%v), want %q", name, got, err, want)
	}
}

func (r resctrl) has(name string) bool {
	_, err := os.Stat(filepath.Join(r.root, name))
	return err == nil
}

func TestContainerGetsAGroupOfItsOwn(t *testing.T) {
	r := standIn(t)
	config := &specs.LinuxIntelRdt{Schemata: []string{"L2:0=f"}, MemBwSchema: "MB:0=20", L3CacheSchema: "L3:0=7f0"}
	must(t, r.join("web", config, 41))
	must(t, r.join("web", config, 42))
	r.expect(t, "web/tasks", "41\n42\n")
	r.expect(t, "web/schemata", "L3:0=7f0\nMB:0=20\nL2:0=f\n")

	must(t, r.update("web", &specs.LinuxIntelRdt{MemBwSchema: "MB:0=70"}))
	r.expect(t, "web/schemata", "L3:0=7f0\nMB:0=20\nL2:0=f\nMB:0=70\n")

	must(t, r.leave("web", config))
	if r.has("web") {
		t.Error("the group outlived its container")
	}
}

func TestNoSchemataAreWrittenUnlessGiven(t *testing.T) {
	r := standIn(t)
	must(t, r.join("web", &specs.LinuxIntelRdt{}, 41))
	r.expect(t, "web/schemata", "")
	must(t, r.join("db", &specs.LinuxIntelRdt{ClosID: "/"}, 42))
	r.expect(t, "tasks", "42\n")
	r.expect(t, "schemata", "")
}

func TestSharedGroupIsComparedAndKept(t *testing.T) {
	r := standIn(t)
	if err := r.join("web", &specs.LinuxIntelRdt{ClosID: "gold"}, 40); !errors.Is(err, errkind.Invalid) || r.has("gold") {
		t.Errorf("a missing group with no schemata: got %v", err)
	}
	config := &specs.LinuxIntelRdt{ClosID: "gold", L3CacheSchema: "L3:1=1F", EnableMonitoring: true}
	must(t, r.join("web", config, 41))
	must(t, os.WriteFile(filepath.Join(r.root, "gold/schemata"), []byte("    L3:0=7ff;1=01f\n    MB:0= 20\n"), 0o644))
	must(t, r.join("db", config, 42))
	r.expect(t, "gold/tasks", "41\n42\n")
	r.expect(t, "gold/mon_groups/db/tasks", "42\n")

	err := r.join("cache", &specs.LinuxIntelRdt{ClosID: "gold", MemBwSchema: "MB:0=30"}, 43)
	if err == nil || err.Error() != "group gold exists with MB:0=20, not 30" {
		t.Errorf("other schemata: got %v", err)
	}

	must(t, r.leave("web", config))
	if r.has("gold/mon_groups/web") || !r.has("gold/mon_groups/db") {
		t.Error("want only the monitoring group of web removed")
	}
}

func TestBadConfigurationIsRefusedWithItsField(t *testing.T) {
	for field, config := range map[string]*specs.LinuxIntelRdt{
		"closID":      {ClosID: "../gold"},
		"memBwSchema": {MemBwSchema: "L3:0=f"},
		"schemata[1]": {Schemata: []string{"L3:0=f", "L2:0=f\nMB:0=1"}},
	} {
		if err := Check(config); !errors.Is(err, errkind.Invalid) || !strings.HasPrefix(err.Error(), "linux.intelRdt."+field) {
			t.Errorf("got %v, want an error about %s", err, field)
		}
	}
}
