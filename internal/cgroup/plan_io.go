package cgroup

import (
	"fmt"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// The range of a weight in config.json.
const minIOWeight, maxIOWeight = 10, 1000

func (p *plan) blockIO(b *specs.LinuxBlockIO) {
	if b == nil {
		return
	}
	p.leafWeight("blockIO", b.LeafWeight)
	if weight, ok := given(b.Weight); ok {
		p.ioWeight("blockIO.weight", "default", weight)
	}
	for i, d := range b.WeightDevice {
		f := field("blockIO.weightDevice").index(i)
		p.leafWeight(f, d.LeafWeight)
		if d.Weight == nil && d.LeafWeight == nil {
			p.refuse(errkind.Invalid, f, "sets no weight")
		}
		if weight, ok := given(d.Weight); ok {
			p.ioWeight(f+".weight", p.blockDevice(f, d.LinuxBlockIODevice), weight)
		}
	}
	p.throttle("blockIO.throttleReadBpsDevice", "read_bps", "rbps", b.ThrottleReadBpsDevice)
	p.throttle("blockIO.throttleWriteBpsDevice", "write_bps", "wbps", b.ThrottleWriteBpsDevice)
	p.throttle("blockIO.throttleReadIOPSDevice", "read_iops", "riops", b.ThrottleReadIOPSDevice)
	p.throttle("blockIO.throttleWriteIOPSDevice", "write_iops", "wiops", b.ThrottleWriteIOPSDevice)
}

func (p *plan) leafWeight(parent field, weight *uint16) {
	if _, ok := given(weight); ok {
		p.refuse(errkind.Unsupported, parent+".leafWeight", "needs the CFQ scheduler, which Linux 5.0 removed")
	}
}

// ioWeight sets the weight for one device or, with "default", for all. BFQ takes
// it as it is. Without BFQ, v2 has the cost controller, whose range is wider.
func (p *plan) ioWeight(f field, device string, weight uint16) {
	if weight < minIOWeight || weight > maxIOWeight {
		p.refuse(errkind.Invalid, f, "is %d, outside %d to %d", weight, minIOWeight, maxIOWeight)
		return
	}
	if !p.onV2("io") {
		p.set(f, "blkio.bfq.weight_device", device+" "+decimal(weight))
		return
	}
	wide := minWeight + uint64(weight-minIOWeight)*(maxWeight-minWeight)/(maxIOWeight-minIOWeight)
	p.add(setting{
		field: f, file: "io.bfq.weight", value: device + " " + decimal(weight),
		otherwise: &setting{field: f, in: p.host.v2, file: "io.weight", value: device + " " + decimal(wide)},
	})
}

func (p *plan) throttle(list field, v1Name, v2Name string, limits []specs.LinuxThrottleDevice) {
	for i, l := range limits {
		f := list.index(i)
		device, rate := p.blockDevice(f, l.LinuxBlockIODevice), decimal(l.Rate)
		if !p.onV2("io") {
			p.set(f, "blkio.throttle."+v1Name+"_device", device+" "+rate)
			continue
		}
		if l.Rate == 0 {
			rate = "max" // on v1 a rate of 0 lifts the limit
		}
		p.set(f, "io.max", device+" "+v2Name+"="+rate)
	}
}

func (p *plan) blockDevice(f field, d specs.LinuxBlockIODevice) string {
	// A device number has 12 and 20 bits. The kernel would let more wrap around.
	if d.Major < 0 || d.Major >= 1<<12 || d.Minor < 0 || d.Minor >= 1<<20 {
		p.refuse(errkind.Invalid, f, "names %d:%d, which is not a device number", d.Major, d.Minor)
	}
	return fmt.Sprintf("%d:%d", d.Major, d.Minor)
}
