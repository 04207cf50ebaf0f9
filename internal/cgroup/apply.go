package cgroup

import (
	"errors"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/cgroup/internal/devices"
	"github.com/cri-oci/cri-oci/internal/errkind"
)

// keyedFiles hold a line for each device. The value is what follows the device
// to lift its limits.
var keyedFiles = map[string]string{
	"blkio.bfq.weight_device":          "default",
	"blkio.throttle.read_bps_device":   "0",
	"blkio.throttle.read_iops_device":  "0",
	"blkio.throttle.write_bps_device":  "0",
	"blkio.throttle.write_iops_device": "0",
	"io.bfq.weight":                    "default",
	"io.latency":                       "target=max",
	"io.max":                           "rbps=max wbps=max riops=max wiops=max",
	"io.weight":                        "default",
	"misc.max":                         "max",
	"net_prio.ifpriomap":               "0",
	"rdma.max":                         "hca_handle=max hca_object=max",
}

// apply carries out a plan. If the group was in use before, a failure puts back
// what was there.
func (g *Group) apply(p *plan, used bool) error {
	var before []setting
	if used {
		before = g.current(p.settings)
	}
	err := g.write(p.settings)
	if err == nil {
		err = g.filterDevices(p.devices, used)
	}
	if err != nil {
		g.restore(before)
	}
	return err
}

// write makes the writes in an order that the kernel accepts.
//
// Some files bound each other: the memory limit and the one that includes swap,
// a quota and its period and burst, a weight and idleness. Which must go first
// depends on the values that they hold now. So a write that the kernel finds
// invalid is tried again after the others, for as long as that helps.
func (g *Group) write(settings []setting) error {
	for {
		var again []setting
		var firstErr error
		for _, s := range settings {
			err := g.writeOne(s)
			if errors.Is(err, unix.EINVAL) {
				if again = append(again, s); firstErr == nil {
					firstErr = err
				}
			} else if err != nil {
				return err
			}
		}
		if len(again) == 0 || len(again) == len(settings) {
			return firstErr
		}
		settings = again
	}
}

func (g *Group) writeOne(s setting) error {
	err := writeFile(g.dir(s.in)+"/"+s.file, s.value)
	var errno unix.Errno
	if !errors.As(err, &errno) || !exists(g.dir(s.in)) {
		return err
	}
	absent := errno == unix.ENOENT
	switch {
	case s.otherwise != nil && (absent || errno == unix.EOPNOTSUPP):
		return g.writeOne(*s.otherwise)
	case absent && s.optional:
		return nil
	case absent:
		return errkind.Unsupported.Errorf("%s needs the file %s, which this kernel lacks", s.field, s.file)
	case errno == unix.EBUSY && s.controller() == "memory":
		return errkind.Conflict.Errorf("%s is less than the memory in use", s.field)
	case errno == unix.ENODEV:
		return errkind.Invalid.Errorf("%s: the kernel refuses %q for %s, as it knows no such device", s.field, s.value, s.file)
	}
	return errkind.Invalid.Errorf("%s: the kernel refuses %q for %s: %w", s.field, s.value, s.file, errno)
}

// current returns the writes that would undo settings.
func (g *Group) current(settings []setting) []setting {
	var undo []setting
	for _, s := range settings {
		if s.otherwise != nil {
			undo = append(undo, g.current([]setting{*s.otherwise})...)
		}
		text, err := readFile(g.dir(s.in) + "/" + s.file)
		if err != nil {
			continue
		}
		if lifted, keyed := keyedFiles[s.file]; keyed {
			device, _, _ := strings.Cut(s.value, " ")
			if value, ok := valueOf(text, device); ok {
				lifted = value
			}
			text = device + " " + lifted
		} else if s.file == "memory.oom_control" {
			text, _ = valueOf(text, "oom_kill_disable")
		}
		undo = append(undo, setting{field: s.field, in: s.in, file: s.file, value: text})
	}
	return undo
}

// restore makes every write that it can, twice, for some bound each other.
func (g *Group) restore(before []setting) {
	for _, s := range slices.Concat(before, before) {
		_ = g.writeOne(s)
	}
}

func (g *Group) filterDevices(rules devices.Rules, used bool) error {
	if rules == nil {
		return nil
	}
	legacy := g.host.hierarchyOf("devices")
	if legacy == nil {
		return rules.Attach(g.trackerDir(), used)
	}
	list, err := rules.Flatten()
	if err != nil {
		return err
	}
	dir, err := openDirectory(g.dir(legacy))
	if err != nil {
		return err
	}
	defer dir.close()
	var current string
	if used {
		if current, err = dir.read("devices.list"); err != nil {
			return err
		}
	}
	for _, w := range list.Writes(current, used) {
		if err := dir.write(w.File, w.Lines...); err != nil {
			return errkind.Invalid.Errorf("%s: %w", field("devices"), err)
		}
	}
	return nil
}
