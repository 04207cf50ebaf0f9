package bundle

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/problems"
)

// draftResources are today's resources, but for the fields that the draft spells otherwise.
type draftResources struct {
	specs.LinuxResources

	DisableOOMKiller bool `json:"disableOOMKiller"`
	Memory           struct {
		specs.LinuxMemory
		Swappiness *int64 `json:"swappiness"` // -1 leaves it alone
	} `json:"memory"`
	CPU     specs.LinuxCPU `json:"cpu"`
	BlockIO struct {
		specs.LinuxBlockIO

		BlkioWeight                                               uint16
		BlkioWeightDevice                                         string
		BlkioThrottleReadBpsDevice, BlkioThrottleWriteBpsDevice   string
		BlkioThrottleReadIopsDevice, BlkioThrottleWriteIopsDevice string
	} `json:"blockIO"`
	Network struct {
		ClassID    nameOrNumber
		Priorities []specs.LinuxInterfacePriority
	} `json:"network"`
}

func (r draftResources) current(l *problems.List) *specs.LinuxResources {
	resources := r.LinuxResources
	resources.Memory, resources.CPU, resources.BlockIO, resources.Network = r.memory(l), r.cpu(), r.blockIO(l), r.network(l)
	return &resources
}

// nonZero returns nil for the draft's way of saying "not set".
func nonZero[T int64 | uint64](value *T) *T {
	if value == nil || *value == 0 {
		return nil
	}
	return value
}

func (r draftResources) memory(l *problems.List) *specs.LinuxMemory {
	m := r.Memory.LinuxMemory
	m.Limit, m.Reservation, m.Swap = nonZero(m.Limit), nonZero(m.Reservation), nonZero(m.Swap)
	m.Kernel = nonZero(m.Kernel) //nolint:staticcheck // it is the executor's to honour or refuse
	m.DisableOOMKiller = cmp.Or(m.DisableOOMKiller, unless(false, r.DisableOOMKiller))
	if swappiness := r.Memory.Swappiness; swappiness != nil && *swappiness >= 0 {
		m.Swappiness = new(uint64(*swappiness))
	}
	if m.Swap != nil && *m.Swap == -1 { // the draft's "no swap"; today -1 means "no limit"
		if m.Swap = m.Limit; m.Limit == nil || *m.Limit < 0 {
			l.Add(RuntimeFile+": linux.resources.memory.swap", "-1 forbids swap, which needs a limit on memory")
		}
	}
	return unless(specs.LinuxMemory{}, m)
}

func (r draftResources) cpu() *specs.LinuxCPU {
	c := r.CPU
	c.Shares, c.Quota, c.Period = nonZero(c.Shares), nonZero(c.Quota), nonZero(c.Period)
	c.RealtimeRuntime, c.RealtimePeriod = nonZero(c.RealtimeRuntime), nonZero(c.RealtimePeriod)
	return unless(specs.LinuxCPU{}, c)
}

func (r draftResources) network(l *problems.List) *specs.LinuxNetwork {
	class, err := strconv.ParseUint(r.Network.ClassID.String(), 0, 32)
	if err != nil {
		l.Add(RuntimeFile+": linux.resources.network.classId", "%q is not a number of 32 bits", r.Network.ClassID)
	}
	if class == 0 && len(r.Network.Priorities) == 0 {
		return nil
	}
	return &specs.LinuxNetwork{ClassID: unless(0, uint32(class)), Priorities: r.Network.Priorities}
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
