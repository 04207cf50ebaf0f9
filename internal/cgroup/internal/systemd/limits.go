package systemd

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	sd "github.com/coreos/go-systemd/v22/dbus"

	"github.com/cri-oci/cri-oci/internal/cgroup/internal/devices"
	"github.com/cri-oci/cri-oci/internal/cpulist"
)

const infinity uint64 = math.MaxUint64

// Limits are the properties that make systemd write the same values to a unit's
// control files as we do.
type Limits struct {
	list []sd.Property
	// The quota's property depends on the period. Both are 0 until they are set.
	quota, period uint64
	// idle and killTogether need systemd 252 and 253.
	idle, killTogether bool
}

type deviceRate struct {
	Path string
	Rate uint64
}

type deviceAccess struct{ Path, Access string }

// Mirror adds the property that stands for a value in a control file. systemd
// leaves alone the files for which it has none.
func (l *Limits) Mirror(file, value string) (err error) {
	switch file {
	case "cpu.cfs_quota_us":
		l.quota, err = parseAmount(value)
	case "cpu.cfs_period_us":
		l.period, err = parseAmount(value)
	case "cpu.max":
		quota, period, hasPeriod := strings.Cut(value, " ")
		if l.quota, err = parseAmount(quota); err == nil && hasPeriod {
			l.period, err = parseAmount(strings.TrimSpace(period))
		}
	case "cpu.idle":
		l.idle = value == "1"
	case "memory.oom.group":
		l.killTogether = value == "1"
	case "cpuset.cpus":
		err = l.addSet("AllowedCPUs", value)
	case "cpuset.mems":
		err = l.addSet("AllowedMemoryNodes", value)
	case "io.max":
		err = l.addRates(value)
	case "io.weight", "io.bfq.weight":
		err = l.addIOWeight(file, value)
	default:
		if name := scalarProperty(file); name != "" {
			err = l.addAmount(name, value)
		}
	}
	return err
}

func scalarProperty(file string) string {
	switch file {
	case "cpu.shares":
		return "CPUShares"
	case "cpu.weight":
		return "CPUWeight"
	case "memory.limit_in_bytes":
		return "MemoryLimit"
	case "memory.min":
		return "MemoryMin"
	case "memory.low":
		return "MemoryLow"
	case "memory.high":
		return "MemoryHigh"
	case "memory.max":
		return "MemoryMax"
	case "memory.swap.max":
		return "MemorySwapMax"
	case "pids.max":
		return "TasksMax"
	}
	return ""
}

func (l *Limits) addAmount(name, value string) error {
	amount, err := parseAmount(value)
	l.list = append(l.list, property(name, amount))
	return err
}

// parseAmount reads a number as the kernel does, with its suffixes for bytes.
func parseAmount(value string) (uint64, error) {
	if value == "max" || value == "-1" {
		return infinity, nil
	}
	digits, shift := value, 0
	if i := len(value) - 1; i > 0 {
		if power := strings.Index("KMGTPE", strings.ToUpper(value[i:])); power >= 0 {
			digits, shift = value[:i], 10*(power+1)
		}
	}
	n, err := strconv.ParseUint(digits, 10, 64-shift)
	if err != nil {
		return 0, fmt.Errorf("%q is neither a number nor max", value)
	}
	return n << shift, nil
}

func (l *Limits) addSet(name, list string) error {
	members, err := cpulist.Parse(list)
	mask := []byte{}
	for _, n := range members {
		for int(n/8) >= len(mask) {
			mask = append(mask, 0)
		}
		mask[n/8] |= 1 << (n % 8)
	}
	l.list = append(l.list, property(name, mask))
	return err
}

// addRates mirrors a line such as "8:0 rbps=1048576 wiops=max".
func (l *Limits) addRates(line string) error {
	names := map[string]string{
		"rbps": "IOReadBandwidthMax", "wbps": "IOWriteBandwidthMax", "riops": "IOReadIOPSMax", "wiops": "IOWriteIOPSMax",
	}
	device, rates, _ := strings.Cut(line, " ")
	for pair := range strings.FieldsSeq(rates) {
		key, value, _ := strings.Cut(pair, "=")
		rate, err := parseAmount(value)
		if err != nil || names[key] == "" {
			return fmt.Errorf("%q is not a limit such as rbps=1048576", pair)
		}
		l.list = append(l.list, property(names[key], []deviceRate{{"/dev/block/" + device, rate}}))
	}
	return nil
}

// addIOWeight mirrors a default weight. systemd has one property for both files,
// and maps its 100 to 10000 onto BFQ's 100 to 1000.
func (l *Limits) addIOWeight(file, line string) error {
	value := strings.TrimPrefix(line, "default ")
	if strings.Contains(value, ":") {
		return nil // systemd does not reset the weights of devices
	}
	weight, err := parseAmount(value)
	if file == "io.bfq.weight" && weight > 100 {
		weight = 100 + (weight-100)*11
	}
	l.list = append(l.list, property("IOWeight", weight))
	return err
}

// MirrorDevices adds the properties that stand for a v1 device list.
func (l *Limits) MirrorDevices(list devices.List) error {
	if list.Allow && len(list.Exceptions) > 0 {
		return errors.New("systemd on cgroup v1 cannot deny some devices and allow all others")
	}
	policy, allowed := "strict", []deviceAccess{}
	if list.Allow {
		policy = "auto"
	}
	for _, e := range list.Exceptions {
		kind := "char"
		if e.Type == 'b' {
			kind = "block"
		}
		path := fmt.Sprintf("/dev/%s/%d:%d", kind, e.Major, e.Minor)
		switch {
		case e.Major == devices.Any && e.Minor == devices.Any:
			path = kind + "-*"
		case e.Major == devices.Any:
			return fmt.Errorf("systemd on cgroup v1 cannot allow %q, a minor number of every major one", e)
		case e.Minor == devices.Any:
			path = fmt.Sprintf("%s-%d", kind, e.Major)
		}
		allowed = append(allowed, deviceAccess{path, e.Access.String()})
	}
	// An empty list clears the old one; any other is added to it.
	l.list = append(l.list, property("DevicePolicy", policy), property("DeviceAllow", []deviceAccess{}))
	if len(allowed) > 0 {
		l.list = append(l.list, property("DeviceAllow", allowed))
	}
	return nil
}

// recent returns the properties that an older systemd refuses. A scope's
// OOMPolicy is fixed once it has started.
func (l *Limits) recent(starting bool) []sd.Property {
	var list []sd.Property
	if l.idle {
		list = append(list, property("CPUWeight", uint64(0)))
	}
	if l.killTogether && starting {
		list = append(list, property("OOMPolicy", "kill"))
	}
	return list
}

func (l *Limits) properties() []sd.Property {
	list := slices.Clone(l.list)
	if l.period != 0 {
		list = append(list, property("CPUQuotaPeriodUSec", l.period))
	}
	if l.quota == 0 {
		return list
	}
	perSecond := infinity
	if l.quota < infinity/1_000_000 {
		// systemd stores whole percents, and would round a small quota down to none.
		const percent, defaultPeriod = 10_000, 100_000
		perSecond = l.quota * 1_000_000 / cmp.Or(l.period, defaultPeriod)
		perSecond = (perSecond + percent - 1) / percent * percent
	}
	return append(list, property("CPUQuotaPerSecUSec", perSecond))
}
