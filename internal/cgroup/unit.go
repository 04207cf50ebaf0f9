package cgroup

import (
	"context"
	"errors"
	"slices"

	"github.com/cri-oci/cri-oci/internal/cgroup/internal/systemd"
	"github.com/cri-oci/cri-oci/internal/errkind"
)

// With the systemd driver each limit is set twice. The control file is the
// truth, and the kernel's answer to it is the error that the user sees. The
// unit's property is there because systemd rewrites the files that it knows from
// its properties whenever it reloads.

func (g *Group) startScope(ctx context.Context, p *plan, pid int) error {
	if pid == 0 {
		return errkind.Invalid.Errorf("a systemd scope needs a process")
	}
	limits, err := p.unitLimits()
	if err != nil {
		return err
	}
	// Once systemd has the request it carries it out, so a cancelled caller must
	// wait too, or the scope would appear after its removal.
	if err := ctx.Err(); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), patience)
	defer cancel()
	return systemd.StartScope(ctx, g.unit, g.slice, pid, limits)
}

func (g *Group) stopScope() error {
	if !systemd.Running() {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	return systemd.Stop(ctx, g.unit)
}

func (g *Group) updateUnit(ctx context.Context, p *plan) error {
	limits, err := p.unitLimits()
	if err != nil {
		return err
	}
	before := g.current(p.settings)
	if err := g.apply(p, true); err != nil {
		return err
	}
	if p.onV2("cpu") && slices.ContainsFunc(p.settings, func(s setting) bool { return s.file == "cpu.idle" }) {
		// For systemd idleness is a weight, which only another weight replaces.
		if weight, err := readFile(g.trackerDir() + "/cpu.weight"); err == nil && weight != "0" {
			_ = limits.Mirror("cpu.weight", weight) // the kernel's own number parses
		}
	}
	if err := g.setLimits(ctx, limits); err != nil {
		g.restore(before)
		return err
	}
	// systemd has written its own values, which it rounds.
	return g.write(p.settings)
}

func (g *Group) setLimits(ctx context.Context, limits *systemd.Limits) (err error) {
	// On v1 systemd rewrites the device list by first denying everything. The
	// container must not run in that moment.
	if g.host.Has("devices") && g.slice != "" {
		if paused, _ := g.frozen(); !paused {
			if err := g.freeze(); err != nil {
				return err
			}
			defer func() { err = errors.Join(err, g.setFrozen(false)) }()
		}
	}
	return systemd.SetLimits(ctx, g.unit, limits)
}

// unitLimits translates a plan into the properties of a unit.
func (p *plan) unitLimits() (*systemd.Limits, error) {
	limits := new(systemd.Limits)
	for _, s := range p.settings {
		if s.file == "cpu.idle" && !s.in.v2 {
			continue // systemd would turn it into the least shares
		}
		if err := limits.Mirror(s.file, s.value); err != nil {
			return nil, errkind.Invalid.Errorf("%s: %w", s.field, err)
		}
	}
	// On v2 systemd leaves a device filter that it did not attach alone.
	if p.devices != nil && p.host.Has("devices") {
		list, err := p.devices.Flatten()
		if err == nil {
			err = limits.MirrorDevices(list)
		}
		if err != nil {
			return nil, errkind.Unsupported.Errorf("%s: %w", field("devices"), err)
		}
	}
	return limits, nil
}
