package cgroup

import (
	"encoding/json"
	"reflect"
	"strings"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// fullHosts returns a v1 and a v2 host that have every controller.
func fullHosts(t testing.TB) (v1, v2 *Host) {
	v1, err := newHost([]*hierarchy{{controllers: strings.Fields("blkio cpu cpuset devices freezer hugetlb memory net_cls net_prio pids rdma")}})
	must(t, err)
	v2, err = newHost([]*hierarchy{{v2: true, controllers: strings.Fields("cpu cpuset hugetlb io memory pids rdma")}})
	must(t, err)
	return v1, v2
}

func describe(t testing.TB, h *Host, config string) string {
	var r specs.LinuxResources
	must(t, json.Unmarshal([]byte(config), &r))
	p, err := h.plan(&r)
	if err != nil {
		return strings.Replace(err.Error(), "linux.resources.", "! ", 1)
	}
	var writes []string
	for _, s := range p.settings {
		writes = append(writes, s.file+"="+s.value)
	}
	return strings.Join(writes, "; ")
}

// A translation is the writes for some resources, or "!" and the start of an error.
var translations = []struct{ config, v1, v2 string }{
	{`{"memory":{"limit":0,"swap":0,"kernel":0},"cpu":{"shares":0,"quota":0},"blockIO":{"weight":0}}`, "", ""},
	{`{"memory":{"limit":100,"swap":150,"reservation":50,"useHierarchy":true,"checkBeforeUpdate":true}}`,
		"memory.limit_in_bytes=100; memory.soft_limit_in_bytes=50; memory.memsw.limit_in_bytes=150",
		"memory.max=100; memory.low=50; memory.swap.max=50"},
	{`{"memory":{"limit":-1}}`, "memory.limit_in_bytes=-1; memory.memsw.limit_in_bytes=-1", "memory.max=max; memory.swap.max=max"},
	{`{"memory":{"limit":-2}}`, "! memory.limit is -2", "! memory.limit is -2"},
	{`{"memory":{"limit":100,"swap":50}}`, "! memory.swap is 50, less", "! memory.swap is 50, less"},
	{`{"memory":{"swap":50}}`, "! memory.swap limits", "! memory.swap limits"},
	{`{"memory":{"kernel":50}}`, "! memory.kernel is no longer", "! memory.kernel is no longer"},
	{`{"memory":{"useHierarchy":false}}`, "! memory.useHierarchy", "! memory.useHierarchy"},
	{`{"memory":{"kernelTCP":50}}`, "memory.kmem.tcp.limit_in_bytes=50", "! memory.kernelTCP does not exist"},
	{`{"memory":{"swappiness":0}}`, "memory.swappiness=0", "! memory.swappiness does not exist"},
	{`{"memory":{"disableOOMKiller":true}}`, "memory.oom_control=1", "! memory.disableOOMKiller does not exist"},
	{`{"memory":{"disableOOMKiller":false}}`, "memory.oom_control=0", ""},
	{`{"cpu":{"shares":1024,"quota":5000,"period":10000,"burst":1000,"idle":1,"cpus":"0-3,7","mems":"0"}}`,
		"cpu.shares=1024; cpu.cfs_period_us=10000; cpu.cfs_quota_us=5000; cpu.cfs_burst_us=1000; cpu.idle=1; cpuset.cpus=0-3,7; cpuset.mems=0",
		"cpu.weight=100; cpu.max=5000 10000; cpu.max.burst=1000; cpu.idle=1; cpuset.cpus=0-3,7; cpuset.mems=0"},
	{`{"cpu":{"period":10000}}`, "cpu.cfs_period_us=10000", "cpu.max=max 10000"},
	{`{"cpu":{"shares":1}}`, "! cpu.shares is 1", "! cpu.shares is 1"},
	{`{"cpu":{"quota":5000,"burst":6000}}`, "! cpu.burst", "! cpu.burst"},
	{`{"cpu":{"cpus":"3-1"}}`, "! cpu.cpus", "! cpu.cpus"},
	{`{"cpu":{"realtimePeriod":1000,"realtimeRuntime":100}}`, "cpu.rt_period_us=1000; cpu.rt_runtime_us=100", "! cpu.realtimePeriod"},
	{`{"pids":{"limit":0}}`, "pids.max=1", "pids.max=1"},
	{`{"pids":{"limit":-1}}`, "pids.max=max", "pids.max=max"},
	{`{"blockIO":{"weight":500,"weightDevice":[{"major":8,"minor":0,"weight":10}]}}`,
		"blkio.bfq.weight_device=default 500; blkio.bfq.weight_device=8:0 10", "io.bfq.weight=default 500; io.bfq.weight=8:0 10"},
	{`{"blockIO":{"weight":5}}`, "! blockIO.weight is 5", "! blockIO.weight is 5"},
	{`{"blockIO":{"leafWeight":500}}`, "! blockIO.leafWeight needs", "! blockIO.leafWeight needs"},
	{`{"blockIO":{"weightDevice":[{"leafWeight":500}]}}`, "! blockIO.weightDevice[0].leafWeight", "! blockIO.weightDevice[0].leafWeight"},
	{`{"blockIO":{"throttleReadBpsDevice":[{"major":8,"rate":1}],"throttleWriteBpsDevice":[{"major":8,"rate":2}],
		"throttleReadIOPSDevice":[{"major":8,"rate":3}],"throttleWriteIOPSDevice":[{"major":8,"rate":0}]}}`,
		"blkio.throttle.read_bps_device=8:0 1; blkio.throttle.write_bps_device=8:0 2; blkio.throttle.read_iops_device=8:0 3; blkio.throttle.write_iops_device=8:0 0",
		"io.max=8:0 rbps=1; io.max=8:0 wbps=2; io.max=8:0 riops=3; io.max=8:0 wiops=max"},
	{`{"blockIO":{"throttleReadBpsDevice":[{"major":4104}]}}`, "! blockIO.throttleReadBpsDevice[0] names", "! blockIO.throttleReadBpsDevice[0] names"},
	{`{"hugepageLimits":[{"pageSize":"2MB","limit":0}]}`,
		"hugetlb.2MB.limit_in_bytes=0; hugetlb.2MB.rsvd.limit_in_bytes=0", "hugetlb.2MB.max=0; hugetlb.2MB.rsvd.max=0"},
	{`{"hugepageLimits":[{"pageSize":"../2MB"}]}`, "! hugepageLimits[0].pageSize", "! hugepageLimits[0].pageSize"},
	{`{"network":{"classID":7,"priorities":[{"name":"eth0","priority":5}]}}`,
		"net_cls.classid=7; net_prio.ifpriomap=eth0 5", "! network.classID needs the net_cls controller"},
	{`{"network":{"priorities":[{"name":"eth0 9"}]}}`, "! network.priorities[0].name", "! network.priorities[0].name"},
	{`{"rdma":{"mlx5_1":{"hcaHandles":3,"hcaObjects":9}}}`, "rdma.max=mlx5_1 hca_handle=3 hca_object=9", "rdma.max=mlx5_1 hca_handle=3 hca_object=9"},
	{`{"rdma":{"mlx5_1":{}}}`, `! rdma["mlx5_1"] sets neither`, `! rdma["mlx5_1"] sets neither`},
	{`{"pids":{"limit":5},"unified":{"pids.max":"9","io.max":"8:0 rbps=1\n8:16 wbps=2\n","cgroup.max.depth":"2"}}`,
		`! unified["cgroup.max.depth"] needs`, "cgroup.max.depth=2; io.max=8:0 rbps=1; io.max=8:16 wbps=2; pids.max=9"},
	{`{"unified":{"misc.max":"sev 1"}}`, `! unified["misc.max"] needs`, `! unified["misc.max"] needs the misc controller`},
	{`{"unified":{"memory.x/../../cgroup.procs":"1"}}`, `! unified["memory.x/../../cgroup.procs"] is not`, `! unified["memory.x/../../cgroup.procs"] is not`},
	{`{"unified":{"cgroup.procs":"1"}}`, `! unified["cgroup.procs"] is an action`, `! unified["cgroup.procs"] is an action`},
	{`{"devices":[{"allow":true,"access":"rx"}]}`, "! devices[0].access", "! devices[0].access"},
	{`{"devices":[{"allow":false},{"allow":true,"type":"c"},{"allow":false,"type":"c","major":1}]}`, "! devices[2] undoes a part", ""},
}

func TestResourcesBecomeWritesOrAreRefusedByName(t *testing.T) {
	v1, v2 := fullHosts(t)
	for _, c := range translations {
		for host, want := range map[*Host]string{v1: c.v1, v2: c.v2} {
			got := describe(t, host, c.config)
			if got != want && (!strings.HasPrefix(want, "!") || !strings.HasPrefix(got, want)) {
				t.Errorf("%s on v2=%v:\n got %s\nwant %s", c.config, host.Unified(), got, want)
			}
		}
	}
}

// A new runtime-spec must not add a resource that is dropped in silence.
func TestEveryResourceHasATranslation(t *testing.T) {
	var all string
	for _, c := range translations {
		all += c.config
	}
	var walk func(reflect.Type)
	walk = func(typ reflect.Type) {
		switch typ.Kind() {
		case reflect.Pointer, reflect.Slice, reflect.Map:
			walk(typ.Elem())
		case reflect.Struct:
			for f := range typ.Fields() {
				if name, _, _ := strings.Cut(f.Tag.Get("json"), ","); !f.Anonymous && !strings.Contains(all, `"`+name+`"`) {
					t.Errorf("no translation has %s.%s", typ.Name(), f.Name)
				}
				walk(f.Type)
			}
		}
	}
	walk(reflect.TypeFor[specs.LinuxResources]())
}

func FuzzPlan(f *testing.F) {
	for _, c := range translations[:4] {
		f.Add(c.config)
	}
	v1, v2 := fullHosts(f)
	f.Fuzz(func(t *testing.T, config string) {
		var r specs.LinuxResources
		if json.Unmarshal([]byte(config), &r) != nil {
			return
		}
		for _, host := range []*Host{v1, v2} {
			p, err := host.plan(&r)
			if err != nil {
				if !strings.HasPrefix(err.Error(), "linux.resources.") {
					t.Errorf("%q names no field", err)
				}
				continue
			}
			_, _ = p.unitLimits()
			for _, s := range p.settings {
				if strings.Contains(s.file, "/") {
					t.Errorf("%q is outside the group", s.file)
				}
			}
		}
	})
}

func TestSharesMapToWeightsInOrderAndTheDefaultToTheDefault(t *testing.T) {
	for shares, weight := range map[uint64]uint64{2: 1, 1024: 100, 262144: 10000} {
		if weightOf(shares) != weight || sharesOf(weight) != shares {
			t.Errorf("%d shares weigh %d, and %d is %d shares", shares, weightOf(shares), weight, sharesOf(weight))
		}
	}
	for shares := uint64(minShares); shares < maxShares; shares++ {
		if weightOf(shares) > weightOf(shares+1) {
			t.Fatalf("%d shares outweigh %d", shares, shares+1)
		}
	}
}

func TestPathsNameGroupsOrAreRefused(t *testing.T) {
	_, host := fullHosts(t)
	for _, c := range []struct {
		driver     Driver
		path, want string
	}{
		{Cgroupfs, Cgroupfs.Path("/kubepods/pod1/", "id"), "/kubepods/pod1/id"},
		{Cgroupfs, Cgroupfs.Path("/", "id"), "/id"},
		{Cgroupfs, Cgroupfs.Path("", "id"), "/cri-oci-id"},
		{Cgroupfs, "a//b/", "/cri-oci/a/b"},
		{Cgroupfs, Cgroupfs.Path("/a/../..", "id"), `! holds ".."`},
		{Cgroupfs, "//", "! is the root"},
		{Cgroupfs, "./", "! names no group"},
		{Cgroupfs, "", "! is empty"},
		{Cgroupfs, "/a\nb", "! holds a newline"},
		{Cgroupfs, strings.Repeat("a", 256), "! longer than 255"},
		{Systemd, Systemd.Path("/a.slice/a-b.slice/a-b-pod1_2.slice", "id"), "/a.slice/a-b.slice/a-b-pod1_2.slice/cri-oci-id.scope"},
		{Systemd, Systemd.Path("/", "id"), "/cri-oci-id.scope"},
		{Systemd, Systemd.Path("", "a+b"), `/system.slice/cri-oci-a\x2bb.scope`},
		{Systemd, "::id", "/system.slice/id.scope"},
		{Systemd, Systemd.Path("/kubepods/pod1", "id"), `! "pod1" is not the name of a slice`},
		{Systemd, "a--b.slice:p:id", "! is not the name of a slice"},
		{Systemd, "a.slice:p:../id", "! cannot be the name"},
		{Systemd, "/kubepods/id", "! slice:prefix:name"},
	} {
		g, err := host.Group(c.driver, c.path)
		if reason, refused := strings.CutPrefix(c.want, "! "); refused {
			wantError(t, err, errkind.Invalid, reason)
		} else if err != nil || g.Path() != c.want {
			t.Errorf("%s path %q gives %+v (%v), want %s", c.driver, c.path, g, err, c.want)
		}
	}
}
