package sandbox

import (
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	specs "github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/cgroup"
	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/sandbox/internal/keeper"
	"github.com/cri-oci/cri-oci/sandbox/internal/record"
)

func TestAddedMountHidesNoneAndIsHiddenByNone(t *testing.T) {
	for _, c := range []struct{ mounts, added, want string }{
		{"/proc /dev", "/dev/shm", "/proc /dev /dev/shm"},
		{"/proc /data/a /data/b /database", "/data", "/proc /data /data/a /data/b /database"},
		{"/a/b/c /a /a/b/d", "/a/b", "/a/b/c /a /a/b /a/b/d"},
		{"/etc/hosts/", "/etc/hosts", "/etc/hosts/"},
	} {
		b := containerBuilder{spec: &specs.Spec{}}
		for destination := range strings.FieldsSeq(c.mounts) {
			b.spec.Mounts = append(b.spec.Mounts, specs.Mount{Destination: destination})
		}
		b.bind("/source", c.added, "rw")
		var got []string
		for _, m := range b.spec.Mounts {
			got = append(got, m.Destination)
		}
		if !slices.Equal(got, strings.Fields(c.want)) {
			t.Errorf("%s with %s is %v, want %s", c.mounts, c.added, got, c.want)
		}
	}
}

func TestOOMKillIsNeverCalledAnErrorAndALostCodeNeverASuccess(t *testing.T) {
	for exit, want := range map[keeper.Exit]Reason{
		{}:                                      Completed,
		{Code: 137}:                             Failed,
		{Code: 137, OOMKills: 1}:                OOMKilled,
		{Code: 1, OOMKills: 1}:                  OOMKilled,
		{Code: 255, Unknown: true}:              Unknown,
		{Code: 255, Unknown: true, OOMKills: 1}: OOMKilled,
	} {
		if got := exitOf(exit); got.Reason != want || got.Code != exit.Code {
			t.Errorf("%+v is %+v, want %s", exit, got, want)
		}
	}
}

func TestBothStreamsShareTheLimit(t *testing.T) {
	var room atomic.Int64
	room.Store(5)
	stdout, stderr := capture{room: &room}, capture{room: &room}
	for _, stream := range []*capture{&stdout, &stderr, &stdout} {
		if n, err := stream.Write([]byte("abc")); n != 3 || err != nil {
			t.Errorf("a write gives %d, %v", n, err)
		}
	}
	if string(stdout.kept) != "abc" || string(stderr.kept) != "ab" {
		t.Errorf("the streams have %q and %q", stdout.kept, stderr.kept)
	}
}

func TestCPURateIsOverAtLeastASecondAfterTheFirst(t *testing.T) {
	var m meter
	created := time.Now()
	for _, c := range []struct {
		at, used time.Duration
		want     uint64
	}{
		{10 * time.Second, 5 * time.Second, 0.5e9},
		{10*time.Second + time.Millisecond, 5*time.Second + time.Millisecond, 0.5e9},
		{12 * time.Second, 9 * time.Second, 2e9},
		{14 * time.Second, time.Second, 0}, // a container has left the sum
	} {
		if got := m.rate(&cgroup.Stats{Time: created.Add(c.at), CPU: cgroup.CPUStats{Usage: c.used}}, created); got != c.want {
			t.Errorf("at %s the rate is %d, want %d", c.at, got, c.want)
		}
	}
}

const netDev = `Inter-|   Receive                                                |  Transmit
 face |bytes    packets errs drop fifo frame compressed multicast|bytes    packets errs drop fifo colls carrier compressed
    lo:      90       9    0    0    0     0          0         0       90       9    0    0    0     0       0          0
  eth0:12345678901    2    3    4    0     0          0         0        5       6    7    8    0     0       0          0
`

func TestInterfacesAreCountedWithoutLoopback(t *testing.T) {
	want := []Interface{{Name: "eth0", Received: Traffic{12345678901, 2, 3, 4}, Sent: Traffic{5, 6, 7, 8}}}
	if got := parseInterfaces(netDev); !slices.Equal(got, want) {
		t.Errorf("the interfaces are %+v", got)
	}
}

// Every later build must open these records, and lose nothing when it saves them again.
func TestRecordsOfFormatOneAreReadWhole(t *testing.T) {
	readWhole(t, "testdata/v1/pods", checkPodRecord)
	readWhole(t, "testdata/v1/containers", checkContainerRecord)
}

func readWhole[T any](t *testing.T, dir string, check func(string, *T) error) {
	loaded, err := record.In[T](dir).Load(check)
	if err != nil || len(loaded.Records) == 0 || len(loaded.Torn) > 0 {
		t.Fatalf("%s gives %+v, %v", dir, loaded, err)
	}
	parse := func(data []byte, err error) (tree map[string]any) {
		if err == nil {
			err = json.Unmarshal(data, &tree)
		}
		if err != nil {
			t.Fatal(err)
		}
		return tree
	}
	for id, r := range loaded.Records {
		got, want := parse(json.Marshal(r)), parse(os.ReadFile(filepath.Join(dir, id+".json")))["record"]
		if !reflect.DeepEqual(got, want) {
			t.Errorf("%s was\n%v\nand is\n%v", id, want, got)
		}
	}
}

func FuzzRecordIsUsableTornOrNewer(f *testing.F) {
	id := strings.Repeat("a", idLength)
	fixtures, _ := filepath.Glob("testdata/v1/*/*.json")
	for _, path := range fixtures {
		text, err := os.ReadFile(path)
		if err != nil {
			f.Fatal(err)
		}
		f.Add(strings.ReplaceAll(string(text), strings.TrimSuffix(filepath.Base(path), ".json"), id))
	}
	dir := f.TempDir()
	f.Fuzz(func(t *testing.T, text string) {
		if err := os.WriteFile(filepath.Join(dir, id+".json"), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		usableTornOrNewer(t, dir, checkPodRecord)
		usableTornOrNewer(t, dir, checkContainerRecord)
	})
}

func usableTornOrNewer[T any](t *testing.T, dir string, check func(string, *T) error) {
	loaded, err := record.In[T](dir).Load(check)
	if errors.Is(err, errkind.Unsupported) {
		return
	}
	if err != nil || len(loaded.Records)+len(loaded.Torn) != 1 {
		t.Fatalf("loading gives %+v, %v", loaded, err)
	}
	for _, r := range loaded.Records {
		if _, err := json.Marshal(r); err != nil {
			t.Errorf("the record cannot be saved again: %v", err)
		}
	}
}
