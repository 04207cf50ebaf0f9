package specflags

import (
	"errors"
	"math"
	"reflect"
	"strconv"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"
	"github.com/spf13/pflag"
)

// Resources holds the flags that describe limits. What no flag names stays nil.
type Resources struct {
	file    string
	memory  specs.LinuxMemory
	cpu     specs.LinuxCPU
	blockIO specs.LinuxBlockIO
	pids    specs.LinuxPids
}

// AddFlags declares the flags.
func (r *Resources) AddFlags(flags *pflag.FlagSet) {
	signed := func(text string) (int64, error) { return strconv.ParseInt(text, 10, 64) }
	unsigned := func(text string) (uint64, error) { return strconv.ParseUint(text, 10, 64) }
	weight := func(text string) (uint16, error) {
		n, err := strconv.ParseUint(text, 10, 16)
		return uint16(n), err
	}
	flags.StringVarP(&r.file, "resources", "r", "", "read linux.resources from this JSON `file`, or - for standard input")
	flags.Func("memory", "memory limit, as a `size` such as 512M, or -1 for none", set(&r.memory.Limit, parseSize))
	flags.Func("memory-reservation", "soft memory limit, as a `size`", set(&r.memory.Reservation, parseSize))
	flags.Func("memory-swap", "limit on memory and swap together, as a `size`", set(&r.memory.Swap, parseSize))
	flags.Func("cpu-share", "CPU `shares`, relative to other containers'", set(&r.cpu.Shares, unsigned))
	flags.Func("cpu-period", "the period of --cpu-quota, in `microseconds`", set(&r.cpu.Period, unsigned))
	flags.Func("cpu-quota", "CPU time in each period, in `microseconds`, or -1 for no limit", set(&r.cpu.Quota, signed))
	flags.Func("cpu-burst", "unused quota that may be saved up, in `microseconds`", set(&r.cpu.Burst, unsigned))
	flags.Func("cpu-rt-period", "the period of --cpu-rt-runtime, in `microseconds`", set(&r.cpu.RealtimePeriod, unsigned))
	flags.Func("cpu-rt-runtime", "real-time CPU time in each period, in `microseconds`", set(&r.cpu.RealtimeRuntime, signed))
	flags.Func("cpu-idle", "1 to run only on idle CPUs, as a `number`", set(&r.cpu.Idle, signed))
	flags.StringVar(&r.cpu.Cpus, "cpuset-cpus", "", "the CPUs to use, as a `list` such as 0-3,7")
	flags.StringVar(&r.cpu.Mems, "cpuset-mems", "", "the memory nodes to use, as a `list`")
	flags.Func("blkio-weight", "I/O `weight`, from 10 to 1000", set(&r.blockIO.Weight, weight))
	flags.Func("pids-limit", "the greatest `number` of tasks, or -1 for no limit", set(&r.pids.Limit, signed))
}

func set[T any](field **T, parse func(string) (T, error)) func(string) error {
	return func(text string) error {
		value, err := parse(text)
		*field = &value
		if number, ok := errors.AsType[*strconv.NumError](err); ok {
			return number.Err
		}
		return err
	}
}

// Build returns the limits to change.
func (r *Resources) Build() (*specs.LinuxResources, error) {
	resources := &specs.LinuxResources{
		Memory: unlessZero(&r.memory), CPU: unlessZero(&r.cpu), BlockIO: unlessZero(&r.blockIO), Pids: unlessZero(&r.pids),
	}
	if r.file == "" {
		return resources, nil
	}
	if unlessZero(resources) != nil {
		return nil, errors.New("--resources cannot be combined with flags for single limits")
	}
	return resources, readJSON(r.file, resources)
}

func unlessZero[T any](section *T) *T {
	if reflect.ValueOf(*section).IsZero() {
		return nil
	}
	return section
}

// parseSize reads -1, or a number of bytes with an optional unit. As in runc and
// Docker, k, kB and KiB all mean 1024.
func parseSize(text string) (int64, error) {
	if n, err := strconv.ParseInt(text, 10, 64); err == nil && n >= -1 {
		return n, nil
	}
	digits := strings.TrimRight(strings.ToLower(text), " bikmgtp")
	unit, scale := strings.TrimSpace(strings.ToLower(text)[len(digits):]), 1.0
	if i := strings.IndexAny(unit, "kmgtp"); i == 0 && (unit[1:] == "" || unit[1:] == "b" || unit[1:] == "ib") {
		unit, scale = "", math.Pow(1024, float64(1+strings.IndexByte("kmgtp", unit[0])))
	}
	n, err := strconv.ParseFloat(digits, 64)
	if err != nil || unit != "" && unit != "b" || strings.Trim(digits, "0123456789.") != "" || n*scale >= math.MaxInt64 {
		return 0, errors.New("it is not a size, such as 1048576, 512M or 1.5GiB")
	}
	return int64(n * scale), nil
}
