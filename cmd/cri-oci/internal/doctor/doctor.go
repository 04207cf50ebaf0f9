// Package doctor finds what would keep pods from running on this machine, and says how to fix it.
// It changes nothing.
package doctor

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"

	"github.com/cri-oci/cri-oci/internal/cgroup"
	"github.com/cri-oci/cri-oci/internal/config"
	"github.com/cri-oci/cri-oci/internal/quota"
)

// Severity says how much a finding matters.
type Severity string

// The severities.
const (
	Fine    Severity = "ok"
	Warning Severity = "warning" // some pods or features will not work
	Problem Severity = "problem" // no pod will
)

// Finding is the result of one check.
type Finding struct {
	Severity Severity
	topic    string
	text     string
	fix      string // empty if it is fine
}

// String returns the finding as rows of a report.
func (f Finding) String() string {
	row := fmt.Sprintf("%-8s %-8s %s", f.Severity, f.topic, f.text)
	if f.fix != "" {
		row += fmt.Sprintf("\n%17s fix: %s", "", f.fix)
	}
	return row
}

// A topic makes the findings about one part of the machine.
type topic string

func (t topic) fine(format string, args ...any) Finding {
	return Finding{Fine, string(t), fmt.Sprintf(format, args...), ""}
}

func (t topic) warning(text, fix string) Finding { return Finding{Warning, string(t), text, fix} }
func (t topic) problem(text, fix string) Finding { return Finding{Problem, string(t), text, fix} }

// Prerequisites returns an error that names each thing without which the daemon could run no pod.
// It makes a few dozen system calls.
func Prerequisites(c *config.Config) error {
	var missing []error
	for _, f := range examineHost(c) {
		if f.Severity == Problem {
			missing = append(missing, fmt.Errorf("%s: %s", f.text, f.fix))
		}
	}
	return errors.Join(missing...)
}

// Examine runs every check. If a daemon runs, running is its configuration, and otherwise nil.
func Examine(ctx context.Context, source *config.Source, running *config.Config) []Finding {
	c, finding := examineFile(source)
	if running != nil {
		c = running
	}
	if c == nil {
		return []Finding{finding}
	}
	findings := append([]Finding{finding}, examineHost(c)...)
	if os.Geteuid() != 0 {
		return findings
	}
	return slices.Concat(findings, examineNetwork(ctx, c), examineDaemon(ctx, c), examineKubelet(c))
}

// examineFile falls back to the flags and defaults, so that a mistake in the file hides no other.
func examineFile(source *config.Source) (*config.Config, Finding) {
	const t = topic("config")
	c, err := source.Load()
	if err == nil {
		_, err = c.Settings()
	}
	if err != nil {
		if c == nil {
			c, _ = source.WithoutFile()
		}
		return c, t.problem(err.Error(), `correct it; "cri-oci config --next --config /dev/null" prints every key`)
	}
	if unfit, ok := findUnfitSetting(c); ok {
		return c, unfit
	}
	if _, err := os.Stat(source.Path()); err != nil {
		return c, t.fine("there is no %s, so the defaults apply", source.Path())
	}
	return c, t.fine("%s is valid", source.Path())
}

// findUnfitSetting looks for one that is valid, but with which a daemon would not start on this machine.
func findUnfitSetting(c *config.Config) (_ Finding, found bool) {
	const t = topic("config")
	for _, name := range slices.Sorted(maps.Keys(c.Runtime.Handlers)) {
		if host, err := cgroup.Discover(); err == nil && !host.Unified() && c.Runtime.Handlers[name].WritableCgroups {
			return t.problem("runtime.handlers."+name+".writable_cgroups needs cgroup v2", "remove it, or boot with cgroup v2"), true
		}
	}
	// Only root may look into the data folder.
	if limit := c.Image.WritableLayerQuota.Bytes; limit != 0 && os.Geteuid() == 0 {
		if err := quota.Check(nearestFolder(c.DataDir), limit); err != nil {
			return t.problem("image.writable_layer_quota: "+err.Error(), "mend that, or remove the key"), true
		}
	}
	return Finding{}, false
}
