package oci_test

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/test/internal/kubelet"
)

// unusedMajor is reserved for local use, so no driver answers to it.
const unusedMajor = 60

func unified() bool { return exists("/sys/fs/cgroup/cgroup.controllers") }

// wantLimit reads a file of the container's cgroup from inside, by its name and
// content on cgroup v1 and on v2.
func (b *bundle) wantLimit(v1File, v1Value, v2File, v2Value string) {
	b.t.Helper()
	controller, _, _ := strings.Cut(v1File, ".")
	file, value := controller+"/"+v1File, v1Value
	if unified() {
		file, value = v2File, v2Value
	}
	// An exec sees the root of the container's cgroup namespace at this place too.
	want(b.t, file, b.shell("cat /sys/fs/cgroup/"+file), value)
}

func TestLimitsAreAppliedAndUpdated(t *testing.T) {
	b, cpu := newBundle(t, forever), lastCPU(t)
	r := b.spec.Linux.Resources
	r.Memory = &specs.LinuxMemory{Limit: new(int64(64 << 20)), Reservation: new(int64(32 << 20))}
	r.CPU = &specs.LinuxCPU{Shares: new(uint64(1024)), Quota: new(int64(150000)), Period: new(uint64(200000)), Cpus: cpu, Mems: "0"}
	r.Pids = &specs.LinuxPids{Limit: new(int64(50))}
	b.start()
	b.wantLimit("memory.limit_in_bytes", "67108864", "memory.max", "67108864")
	b.wantLimit("memory.soft_limit_in_bytes", "33554432", "memory.low", "33554432")
	b.wantLimit("cpu.shares", "1024", "cpu.weight", "100")
	b.wantLimit("cpu.cfs_quota_us", "150000", "cpu.max", "150000 200000")
	b.wantLimit("cpuset.cpus", cpu, "cpuset.cpus", cpu)
	b.wantLimit("pids.max", "50", "pids.max", "50")

	b.ok("update", "--memory", "128M", "--cpu-quota", "170000", "--pids-limit", "-1", b.id)
	b.wantLimit("memory.limit_in_bytes", "134217728", "memory.max", "134217728")
	b.wantLimit("cpu.cfs_period_us", "200000", "cpu.max", "170000 200000")
	b.wantLimit("pids.max", "max", "pids.max", "max")

	cmd := b.command("update", "--resources", "-", b.id)
	cmd.Stdin = strings.NewReader(`{"pids": {"limit": 60}}`)
	b.outcome(cmd).ok(t)
	b.wantLimit("pids.max", "60", "pids.max", "60")
	b.wantLimit("memory.limit_in_bytes", "134217728", "memory.max", "134217728")

	b.try("update", "--pids-limit", "70", "--cpuset-cpus", "4000", b.id).wantFailure(t, 1, "cpu")
	b.try("update", "--memory", "lots", b.id).wantFailure(t, 1, "--memory")
	b.try("update", "--l3-cache-schema", "L3:0=f", b.id).wantFailure(t, 1, "intelRdt")
	b.wantLimit("pids.max", "60", "pids.max", "60")
}

func TestUnifiedResourcesNeedCgroupV2(t *testing.T) {
	b := newBundle(t, "cat /sys/fs/cgroup/memory.high")
	b.spec.Linux.Resources.Unified = map[string]string{"memory.high": "104857600"}
	if unified() {
		b.wantOutput("104857600")
		b.spec.Linux.Resources.Unified = map[string]string{"nosuch.max": "1"}
	}
	b.wantRefusal("linux.resources.unified")
}

func TestContainerJoinsItsCgroupInEveryHierarchy(t *testing.T) {
	b := newBundle(t, "cat /proc/self/cgroup")
	b.inherit(specs.CgroupNamespace)
	path := "/tests/" + b.id
	if b.spec.Linux.CgroupsPath = path; kubelet.CgroupDriver() == "systemd" {
		b.spec.Linux.CgroupsPath, path = "system.slice:test:"+b.id, "/system.slice/test-"+b.id+".scope"
	}
	for line := range strings.SplitSeq(b.tryRun().ok(t), "\n") {
		fields := strings.SplitN(line, ":", 3)
		// The kernel also lists hierarchies that are not mounted here.
		if fields[1] == "" && unified() || fields[1] != "" && exists("/sys/fs/cgroup/"+fields[1]) {
			want(t, "cgroup of "+fields[1], fields[2], path)
		}
	}

	b.spec.Linux.CgroupsPath = "/../" + b.id
	b.wantRefusal("cgroupsPath")
}

func TestDeleteKeepsACgroupThatItDidNotMake(t *testing.T) {
	if kubelet.CgroupDriver() == "systemd" {
		t.Skip("systemd makes every scope itself")
	}
	dir := "/sys/fs/cgroup/pids/theirs"
	if unified() {
		dir = "/sys/fs/cgroup/theirs"
	}
	must(t, os.Mkdir(dir, 0o755))
	b := newBundle(t, "")
	b.spec.Linux.CgroupsPath = "/" + filepath.Base(dir)
	b.wantOutput()
	must(t, os.Remove(dir))
}

func TestDeviceRulesApplyInOrder(t *testing.T) {
	b := newBundle(t, `for d in 1 2; do (: < /dev/d$d) 2>&1 | sed 's/.*: //'; (: > /dev/d$d) 2>&1 | sed 's/.*: //'; done; : > /dev/null`)
	for minor := range int64(2) {
		b.spec.Linux.Devices = append(b.spec.Linux.Devices,
			specs.LinuxDevice{Path: fmt.Sprint("/dev/d", minor+1), Type: "c", Major: unusedMajor, Minor: minor + 1})
	}
	rule := func(allow bool, access string) specs.LinuxDeviceCgroup {
		return specs.LinuxDeviceCgroup{Allow: allow, Type: "c", Major: new(int64(unusedMajor)), Minor: new(int64(1)), Access: access}
	}
	b.spec.Linux.Resources.Devices = append(b.spec.Linux.Resources.Devices, rule(true, "rw"), rule(false, "w"))
	const denied, allowed = "Operation not permitted", "No such device or address"
	b.wantOutput(allowed, denied, denied, denied)
}

func TestEventsReportStatisticsAndOOMKills(t *testing.T) {
	b := newBundle(t, forever)
	limit := new(int64(32 << 20))
	b.spec.Linux.Resources.Memory = &specs.LinuxMemory{Limit: limit, Swap: limit}
	b.start()

	var event struct {
		Type, ID string
		Data     struct {
			CPU    struct{ Usage struct{ Total uint64 } }
			Memory struct{ Usage struct{ Usage, Limit int64 } }
			PIDs   struct{ Current int }
		}
	}
	must(t, json.Unmarshal([]byte(b.ok("events", "--stats", b.id)), &event))
	if d := event.Data; event.Type != "stats" || event.ID != b.id ||
		d.CPU.Usage.Total == 0 || d.Memory.Usage.Usage == 0 || d.Memory.Usage.Limit != *limit || d.PIDs.Current != 1 {
		t.Errorf("got %+v", event)
	}

	events := b.command("events", "--interval", "200ms", b.id)
	output := background(t, events)
	readUntil(t, output, `"type":"stats"`)
	want(t, "exit code of the glutton", b.try("exec", b.id, "probe", "alloc", "100").code, 137)
	readUntil(t, output, `{"type":"oom","id":"`+b.id+`"}`)
	b.ok("delete", "--force", b.id)
	want(t, "exit code of events", exitCode(events), 0)
}
