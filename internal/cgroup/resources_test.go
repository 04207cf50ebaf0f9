package cgroup

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

func memory(limit, swap int64) *specs.LinuxResources {
	return &specs.LinuxResources{Memory: &specs.LinuxMemory{Limit: &limit, Swap: &swap}}
}

func bandwidth(quota int64, period, burst uint64) *specs.LinuxResources {
	return &specs.LinuxResources{CPU: &specs.LinuxCPU{Quota: &quota, Period: &period, Burst: &burst}}
}

func TestLimitsReachTheKernelAndOutliveAReloadOfSystemd(t *testing.T) {
	onEachHost(t, func(r rig) {
		g, _ := r.container(&specs.LinuxResources{
			Memory: &specs.LinuxMemory{Limit: new(int64(64 << 20)), Swap: new(int64(96 << 20)), Reservation: new(int64(32 << 20))},
			CPU:    &specs.LinuxCPU{Shares: new(uint64(1024)), Quota: new(int64(20000)), Period: new(uint64(50000)), Cpus: "0", Mems: "0"},
			Pids:   &specs.LinuxPids{Limit: new(int64(17))},
		})
		r.reload()
		s := r.stats(g)
		got := fmt.Sprint(s.Memory.Limit>>20, s.Memory.Swap.Limit>>20, s.Memory.Reservation>>20,
			s.CPU.Shares, s.CPU.Quota, s.CPU.Period, s.CPU.CPUs, s.CPU.Mems, s.PIDs.Limit)
		if want := "64 32 32 1024 20000 50000 [0] [0] 17"; got != want {
			r.Errorf("the limits are %s, want %s", got, want)
		}
		if weight := r.file(g, "cpu.shares", "cpu.weight"); weight != "1024" && weight != "100" {
			r.Errorf("default shares became %s", weight)
		}

		must(r, g.Update(r.Context(), memory(128<<20, 128<<20)))
		r.reload()
		if s := r.stats(g); s.Memory.Limit != 128<<20 || s.Memory.Swap.Limit != 0 || s.PIDs.Limit != 17 {
			r.Errorf("after an update of memory, the limits are %+v, %+v and %+v", s.Memory.Counter, s.Memory.Swap, s.PIDs)
		}
	})
}

func TestAContainerWithNoResourcesHasNoLimits(t *testing.T) {
	onEachHost(t, func(r rig) {
		g, _ := r.container(nil)
		if s := r.stats(g); s.Memory.Limit&s.Memory.Swap.Limit&s.CPU.Quota&s.PIDs.Limit != Unlimited {
			r.Errorf("it has %+v", s)
		}
	})
}

func TestMemoryAndSwapMoveInEitherDirection(t *testing.T) {
	onEachHost(t, func(r rig) {
		g, _ := r.container(memory(64<<20, 64<<20))
		for _, step := range []struct {
			limit, total        int64
			wantLimit, wantSwap uint64
		}{
			{256 << 20, 512 << 20, 256 << 20, 256 << 20},
			{32 << 20, 48 << 20, 32 << 20, 16 << 20},
			{0, 64 << 20, 32 << 20, 32 << 20},
			{-1, 0, Unlimited, Unlimited},
			{64 << 20, -1, 64 << 20, Unlimited},
		} {
			must(r, g.Update(r.Context(), memory(step.limit, step.total)))
			if m := r.stats(g).Memory; m.Limit != step.wantLimit || m.Swap.Limit != step.wantSwap {
				r.Errorf("%+v gives a limit of %d and swap of %d", step, m.Limit, m.Swap.Limit)
			}
		}
	})
}

func TestQuotaPeriodAndBurstMoveInEitherDirection(t *testing.T) {
	onEachHost(t, func(r rig) {
		g, _ := r.container(bandwidth(50000, 100000, 40000))
		for _, step := range []struct {
			quota         int64
			period, burst uint64
			want          string
		}{
			{10500, 100000, 5000, "10500 100000 5000"},
			{90000, 0, 80000, "90000 100000 80000"},
			{0, 200000, 0, "90000 200000 0"},
			{-1, 0, 0, "-1 200000 0"},
		} {
			must(r, g.Update(r.Context(), bandwidth(step.quota, step.period, step.burst)))
			cpu := r.stats(g).CPU
			if got := fmt.Sprint(signed(cpu.Quota), cpu.Period, " "+r.file(g, "cpu.cfs_burst_us", "cpu.max.burst")); got != step.want {
				r.Errorf("%+v gives %s", step, got)
			}
		}
	})
}

func TestAnIdleGroupCanTakeAWeightAgain(t *testing.T) {
	onEachHost(t, func(r rig) {
		g, _ := r.container(&specs.LinuxResources{CPU: &specs.LinuxCPU{Idle: new(int64(1))}})
		r.reload()
		if idle := r.file(g, "cpu.idle", "cpu.idle"); idle != "1" {
			r.Errorf("cpu.idle is %s", idle)
		}
		must(r, g.Update(r.Context(), &specs.LinuxResources{CPU: &specs.LinuxCPU{Idle: new(int64(0)), Shares: new(uint64(2))}}))
		if shares := r.stats(g).CPU.Shares; shares != 2 {
			r.Errorf("it has %d shares", shares)
		}
	})
}

// disk returns a block device that can be throttled.
func disk(t testing.TB) specs.LinuxBlockIODevice {
	disks, err := os.ReadDir("/sys/block")
	must(t, err)
	name, err := readFile("/sys/block/" + disks[len(disks)-1].Name() + "/dev")
	must(t, err)
	var d specs.LinuxBlockIODevice
	_, err = fmt.Sscanf(name, "%d:%d", &d.Major, &d.Minor)
	must(t, err)
	return d
}

func TestARefusedUpdateChangesNothing(t *testing.T) {
	onEachHost(t, func(r rig) {
		g, _ := r.container(memory(64<<20, 64<<20))
		update := memory(256<<20, 512<<20)
		update.CPU = &specs.LinuxCPU{Quota: new(int64(20000))}
		update.BlockIO = &specs.LinuxBlockIO{ThrottleReadBpsDevice: []specs.LinuxThrottleDevice{
			{LinuxBlockIODevice: disk(r), Rate: 1 << 20},
			{LinuxBlockIODevice: specs.LinuxBlockIODevice{Major: 4000}, Rate: 1 << 20},
		}}
		wantError(r, g.Update(r.Context(), update), errkind.Invalid, "linux.resources.blockIO.throttleReadBpsDevice[1]")
		s, throttle := r.stats(g), r.file(g, "blkio.throttle.read_bps_device", "io.max")
		if s.Memory.Limit != 64<<20 || s.Memory.Swap.Limit != 0 || s.CPU.Quota != Unlimited || throttle != "" {
			r.Errorf("it now has %+v, %+v, a quota of %d and the throttle %q", s.Memory.Counter, s.Memory.Swap, s.CPU.Quota, throttle)
		}
	})
}

func TestAThrottleIsSetAndLifted(t *testing.T) {
	onEachHost(t, func(r rig) {
		throttle := func(rate uint64) *specs.LinuxResources {
			limits := []specs.LinuxThrottleDevice{{LinuxBlockIODevice: disk(r), Rate: rate}}
			return &specs.LinuxResources{BlockIO: &specs.LinuxBlockIO{ThrottleWriteBpsDevice: limits}}
		}
		g, _ := r.container(throttle(7654321))
		r.reload()
		if got := r.file(g, "blkio.throttle.write_bps_device", "io.max"); !strings.Contains(got, "7654321") {
			r.Errorf("the throttle is %q", got)
		}
		must(r, g.Update(r.Context(), throttle(0)))
		if got := r.file(g, "blkio.throttle.write_bps_device", "io.max"); got != "" {
			r.Errorf("the lifted throttle is %q", got)
		}
	})
}

func TestALimitBelowTheMemoryInUseIsRefusedOnRequest(t *testing.T) {
	onEachHost(t, func(r rig) {
		g, sh := r.container(nil)
		if !sh.ok("printf -v text %8000000s") {
			r.Fatal("the shell cannot allocate")
		}
		update := memory(4<<20, 4<<20)
		update.Memory.CheckBeforeUpdate = new(true)
		wantError(r, g.Update(r.Context(), update), errkind.Conflict, "linux.resources.memory.limit")
		if !sh.ok("true") {
			r.Error("the shell was harmed")
		}
	})
}

func TestUnifiedKeysAreWrittenOnV2AndRefusedElsewhere(t *testing.T) {
	onEachHost(t, func(r rig) {
		g := r.name("web")
		resources := memory(64<<20, 0)
		resources.Unified = map[string]string{"memory.max": "32M", "memory.oom.group": "1", "memory.high": "16777216\n"}
		_, err := r.create(g, resources)
		if !r.host.Unified() {
			wantError(r, err, errkind.Unsupported, `linux.resources.unified["memory.high"]`)
			return
		}
		must(r, err)
		r.reload()
		for file, want := range map[string]string{"memory.max": "33554432", "memory.oom.group": "1", "memory.high": "16777216"} {
			if got := r.file(g, "", file); got != want {
				r.Errorf("%s is %s, want %s", file, got, want)
			}
		}
		err = g.Update(r.Context(), &specs.LinuxResources{Unified: map[string]string{"memory.bogus": "1"}})
		wantError(r, err, errkind.Unsupported, "memory.bogus, which this kernel lacks")
	})
}

func TestHugePagesAreLimitedOrRefused(t *testing.T) {
	onEachHost(t, func(r rig) {
		g := r.name("web")
		_, err := r.create(g, &specs.LinuxResources{HugepageLimits: []specs.LinuxHugepageLimit{{Pagesize: "2MB", Limit: 4 << 20}}})
		if !r.host.Has("hugetlb") {
			wantError(r, err, errkind.Unsupported, "linux.resources.hugepageLimits[0] needs the hugetlb controller")
			return
		}
		must(r, err)
		r.reload()
		if got := r.stats(g).HugePages["2MB"]; got.Limit != 4<<20 {
			r.Errorf("the counter is %+v", got)
		}
	})
}

func TestAPodIsMeasuredAndResizedThroughItsParent(t *testing.T) {
	onEachHost(t, func(r rig) {
		g, sh := r.container(nil)
		pod, err := r.host.Parent(r.driver, r.parent)
		must(r, err)
		must(r, pod.Update(r.Context(), memory(200<<20, 0)))
		r.reload()
		must(r, pod.Destroy())
		if s := r.stats(pod); s.Memory.Limit != 200<<20 || s.PIDs.Current != 1 || !slices.Contains(r.pids(g), sh.Process.Pid) {
			r.Errorf("the pod has %+v and %+v", s.Memory.Counter, s.PIDs)
		}
	})
}

func TestDeviceRulesAreEnforcedAndReplaced(t *testing.T) {
	char := func(minor int64, access string) specs.LinuxDeviceCgroup {
		return specs.LinuxDeviceCgroup{Allow: true, Type: "c", Major: new(int64(1)), Minor: &minor, Access: access}
	}
	const null, zero, full = 3, 5, 7
	onEachHost(t, func(r rig) {
		g, sh := r.container(&specs.LinuxResources{Devices: []specs.LinuxDeviceCgroup{{}, char(null, "rwm"), char(zero, "r")}})
		expect := func(want string) {
			r.Helper()
			got := fmt.Sprint(sh.ok(": </dev/zero"), sh.ok(": >/dev/zero"), sh.ok(": </dev/full"))
			if got != want {
				r.Errorf("reading zero, writing it and reading full give %s, want %s", got, want)
			}
		}
		expect("true false false")
		must(r, g.Update(r.Context(), memory(64<<20, 0)))
		r.reload()
		expect("true false false")
		for range 2 {
			must(r, g.Update(r.Context(), &specs.LinuxResources{Devices: []specs.LinuxDeviceCgroup{{}, char(null, "rwm"), char(zero, "w"), char(full, "r")}}))
			expect("false true true")
		}
		must(r, g.Update(r.Context(), &specs.LinuxResources{Devices: []specs.LinuxDeviceCgroup{{Allow: true}}}))
		expect("true true true")
	})
}
