package cgroup

import (
	"context"
	"os"
	"reflect"
	"strconv"
	"testing"
	"time"

	"github.com/opencontainers/runtime-spec/specs-go"
)

func TestStatsShowWhatAContainerDoes(t *testing.T) {
	onEachHost(t, func(r rig) {
		resources := memory(256<<20, 0)
		resources.CPU = &specs.LinuxCPU{Quota: new(int64(20000))}
		g, sh := r.container(resources)
		file := r.TempDir() + "/file"
		if !sh.ok("printf -v text %4000000s && head -c 4M /dev/zero >" + file) {
			r.Fatal("the shell cannot work")
		}
		sh.send("while :; do :; done")
		eventually(r, "the counters show that", func() bool {
			s := r.stats(g)
			return s.CPU.Usage > 20*time.Millisecond && s.CPU.User > 0 && s.CPU.Periods > 0 && s.PIDs.Current == 1 &&
				s.Memory.RSS > 3<<20 && s.Memory.Cache > 3<<20 && s.Memory.PageFaults > 0 && s.Memory.Kernel.Usage > 0 &&
				len(s.Memory.Raw) > 10
		})
		s, err := g.Summary()
		must(r, err)
		if m := s.Memory; m.WorkingSet != m.Usage-m.InactiveFile || m.WorkingSet < 3<<20 || m.Limit != 256<<20 || s.CPU.Usage == 0 {
			r.Errorf("the summary is %+v", s)
		}
		if has := r.stats(g).Memory.Pressure != nil; has != (r.host.v2 != nil && exists("/proc/pressure/cpu")) {
			r.Errorf("pressure is reported: %v", has)
		}
	})
}

func TestAnOOMKillIsCountedAndAnnounced(t *testing.T) {
	onEachHost(t, func(r rig) {
		g, sh := r.container(memory(16<<20, 16<<20))
		kills, err := g.WatchOOM(r.Context())
		must(r, err)
		sh.send("(echo 1000 >/proc/self/oom_score_adj; exec tail /dev/zero) 2>/dev/null")
		if _, ok := <-kills; !ok {
			r.Fatal("the watch ended with no kill")
		}
		if count, err := g.OOMKills(); count != 1 || r.stats(g).Memory.OOMKills != 1 {
			r.Errorf("%d kills are counted (%v)", count, err)
		}
		must(r, g.Kill())
		if _, ok := <-kills; ok {
			r.Error("an ordinary kill was announced")
		}
	})
}

func TestAWatchEndsWithItsContext(t *testing.T) {
	r := onCgroupfs(t)
	g, _ := r.container(nil)
	ctx, cancel := context.WithCancel(t.Context())
	kills, err := g.WatchOOM(ctx)
	must(t, err)
	cancel()
	if _, ok := <-kills; ok {
		t.Error("a kill was announced")
	}
}

func TestBothVersionsOfTheIOCountersReadAlike(t *testing.T) {
	want := []DeviceIO{{Major: 8, Minor: 16, ReadBytes: 4096, WriteBytes: 512, DiscardBytes: 9}, {Major: 254, WriteBytes: 1}}
	var v1, v2 IOStats
	v1.addV1("8:16 Read 4096\n8:16 Write 512\n8:16 Sync 7\n8:16 Discard 9\n254:0 Write 1\nTotal 4618", func(d *DeviceIO) [3]*uint64 {
		return [3]*uint64{&d.ReadBytes, &d.WriteBytes, &d.DiscardBytes}
	})
	v2.addV2("8:16 rbytes=4096 wbytes=512 dbytes=9 cost.usage=3\n254:0 wbytes=1")
	if !reflect.DeepEqual(v1.Devices, want) || !reflect.DeepEqual(v2.Devices, want) {
		t.Errorf("v1 reads as %+v and v2 as %+v", v1.Devices, v2.Devices)
	}
}

func TestPressureIsRead(t *testing.T) {
	got := parsePressure("some avg10=1.50 avg60=0.25 avg300=0.01 total=1500\nfull avg10=0.00 avg60=0.00 avg300=2.00 total=7")
	want := Pressure{Stall{1.5, 0.25, 0.01, 1500 * time.Microsecond}, Stall{Avg300: 2, Total: 7 * time.Microsecond}}
	if *got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestAListLongerThanOneReadIsReadWhole(t *testing.T) {
	want := string(make([]byte, 3*4096+100))
	file := t.TempDir() + "/list"
	must(t, os.WriteFile(file, []byte(want+"\n"), 0o644))
	if got, err := readFile(file); got != want {
		t.Errorf("read %d bytes (%v), want %d", len(got), err, len(want))
	}
}

// kubeletLike returns what a kubelet and the executor ask for an ordinary container.
func kubeletLike() *specs.LinuxResources {
	r := memory(128<<20, 128<<20)
	r.CPU = &specs.LinuxCPU{Shares: new(uint64(102)), Quota: new(int64(100000)), Period: new(uint64(100000))}
	r.Devices = []specs.LinuxDeviceCgroup{{}}
	for minor := range int64(10) {
		r.Devices = append(r.Devices, specs.LinuxDeviceCgroup{Allow: true, Type: "c", Major: new(int64(1)), Minor: &minor})
	}
	return r
}

// crowd makes the groups of a full node.
func crowd(b *testing.B) (host *Host, groups []*Group) {
	host = discover(b)
	for i := range 110 {
		g, err := host.Group(Cgroupfs, "/bench/"+strconv.Itoa(i))
		must(b, err)
		must(b, g.Create(b.Context(), kubeletLike(), 0))
		b.Cleanup(func() { must(b, g.Destroy()) })
		groups = append(groups, g)
	}
	return host, groups
}

func BenchmarkCreateEnterDestroy(b *testing.B) {
	host, _ := crowd(b)
	g, err := host.Group(Cgroupfs, "/bench/new")
	must(b, err)
	for resources := kubeletLike(); b.Loop(); {
		must(b, g.Create(b.Context(), resources, 0))
		entry, err := g.Entry()
		must(b, err)
		must(b, entry.Close())
		must(b, g.Destroy())
	}
}

func BenchmarkSummary(b *testing.B) {
	_, groups := crowd(b)
	for i := 0; b.Loop(); i++ {
		_, err := groups[i%len(groups)].Summary()
		must(b, err)
	}
}

func BenchmarkDiscover(b *testing.B) {
	for b.Loop() {
		discover(b)
	}
}
