package bundle

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/problems"
)

type draftResources struct {
	Pids    *specs.LinuxPids
	Devices []specs.LinuxDeviceCgroup
	Rdma    map[string]specs.LinuxRdma
	Unified map[string]string

	DisableOOMKiller bool
	Memory           struct{ Limit, Reservation, Swap, Kernel, Swappiness int64 }
	CPU              struct {
		Shares, Period, RealtimePeriod uint64
		Quota, RealtimeRuntime         int64
		Cpus, Mems                     string
	}
	BlockIO struct {
		specs.LinuxBlockIO

		BlkioWeight                                               uint16
		BlkioWeightDevice                                         string
		BlkioThrottleReadBpsDevice, BlkioThrottleWriteBpsDevice   string
		BlkioThrottleReadIopsDevice, BlkioThrottleWriteIopsDevice string
	}
	HugepageLimits []specs.LinuxHugepageLimit
	Network        struct {
		ClassID    string
		Priorities []specs.LinuxInterfacePriority
	}
}

func (r draftResources) current(l *problems.List) *specs.LinuxResources {
	memory := specs.LinuxMemory{
		Limit: unless(0, r.Memory.Limit), Reservation: unless(0, r.Memory.Reservation), Swap: unless(0, r.Memory.Swap),
		Kernel:     unless(0, r.Memory.Kernel), //nolint:staticcheck // it is the executor's to honour or refuse
		Swappiness: unless(0, uint64(max(r.Memory.Swappiness, 0))), DisableOOMKiller: unless(false, r.DisableOOMKiller),
	}
	if r.Memory.Swap == -1 { // the draft's "no swap"; today -1 means "no limit"
		memory.Swap = memory.Limit
	}
	resources := &specs.LinuxResources{
		Pids: r.Pids, Devices: r.Devices, Rdma: r.Rdma, Unified: r.Unified,
		Memory: unless(specs.LinuxMemory{}, memory), HugepageLimits: r.HugepageLimits, BlockIO: r.blockIO(l),
		CPU: unless(specs.LinuxCPU{}, specs.LinuxCPU{
			Shares: unless(0, r.CPU.Shares), Quota: unless(0, r.CPU.Quota), Period: unless(0, r.CPU.Period), Cpus: r.CPU.Cpus, Mems: r.CPU.Mems,
			RealtimeRuntime: unless(0, r.CPU.RealtimeRuntime), RealtimePeriod: unless(0, r.CPU.RealtimePeriod),
		}),
	}
	if r.Network.ClassID != "" || len(r.Network.Priorities) > 0 {
		class, err := strconv.ParseUint(cmp.Or(r.Network.ClassID, "0"), 0, 32)
		if err != nil {
			l.Add(RuntimeFile+": linux.resources.network.classId", "%q is not a number of 32 bits", r.Network.ClassID)
		}
		resources.Network = &specs.LinuxNetwork{ClassID: unless(0, uint32(class)), Priorities: r.Network.Priorities}
	}
	return resources
}

func (r draftResources) blockIO(l *problems.List) *specs.LinuxBlockIO {
	// Each of these is the text of a cgroup file: lines of "major:minor value".
	perDevice := func(field, text string) (devices []specs.LinuxThrottleDevice) {
		for line := range strings.Lines(strings.TrimSpace(text)) {
			var d specs.LinuxThrottleDevice
			if _, err := fmt.Sscanf(line, "%d:%d %d", &d.Major, &d.Minor, &d.Rate); err != nil {
				l.Add(RuntimeFile+": linux.resources.blockIO."+field, "%q is not \"major:minor value\"", line)
			}
			devices = append(devices, d)
		}
		return devices
	}
	io := r.BlockIO.LinuxBlockIO
	io.Weight = cmp.Or(io.Weight, unless(0, r.BlockIO.BlkioWeight))
	io.ThrottleReadBpsDevice = append(io.ThrottleReadBpsDevice, perDevice("blkioThrottleReadBpsDevice", r.BlockIO.BlkioThrottleReadBpsDevice)...)
	io.ThrottleWriteBpsDevice = append(io.ThrottleWriteBpsDevice, perDevice("blkioThrottleWriteBpsDevice", r.BlockIO.BlkioThrottleWriteBpsDevice)...)
	io.ThrottleReadIOPSDevice = append(io.ThrottleReadIOPSDevice, perDevice("blkioThrottleReadIopsDevice", r.BlockIO.BlkioThrottleReadIopsDevice)...)
	io.ThrottleWriteIOPSDevice = append(io.ThrottleWriteIOPSDevice, perDevice("blkioThrottleWriteIopsDevice", r.BlockIO.BlkioThrottleWriteIopsDevice)...)
	for _, d := range perDevice("blkioWeightDevice", r.BlockIO.BlkioWeightDevice) {
		io.WeightDevice = append(io.WeightDevice, specs.LinuxWeightDevice{LinuxBlockIODevice: d.LinuxBlockIODevice, Weight: new(uint16(min(d.Rate, 1<<16-1)))})
	}
	if keys, _ := recode[object](io); len(keys) == 0 {
		return nil
	}
	return &io
}
