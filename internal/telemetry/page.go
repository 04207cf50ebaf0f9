package telemetry

import (
	"fmt"
	"math"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

const pageContentType = "text/plain; version=0.0.4; charset=utf-8"

// Page is one scrape, in Prometheus' text format. Prometheus' own library would do, but it sets
// up its registry in init, which the keeper and every container command would pay for.
type Page struct{ text []byte }

// Series adds a value to a metric. Labels are pairs of a name and a value. All of a metric's
// values must be added before the next metric is begun.
type Series func(value float64, labels ...string)

// Counter begins a metric whose values only grow.
func (p *Page) Counter(name, help string) Series { return p.begin(name, "counter", help) }

// Gauge begins a metric whose values come and go.
func (p *Page) Gauge(name, help string) Series { return p.begin(name, "gauge", help) }

// histogram takes one count for each bound, and one more for what is above them all.
func (p *Page) histogram(name, help string, bounds []float64) func(counts []uint64, sum float64, labels ...string) {
	p.begin(name, "histogram", help)
	bounds = append(slices.Clip(bounds), math.Inf(1))
	return func(counts []uint64, sum float64, labels ...string) {
		var total uint64
		for i, bound := range bounds {
			total += counts[i]
			p.add(name+"_bucket", float64(total), append(slices.Clip(labels), "le", number(bound)))
		}
		p.add(name+"_sum", sum, labels)
		p.add(name+"_count", float64(total), labels)
	}
}

func (p *Page) begin(name, kind, help string) Series {
	p.text = fmt.Appendf(p.text, "# HELP %s %s\n# TYPE %[1]s %[3]s\n", name, help, kind)
	return func(value float64, labels ...string) { p.add(name, value, labels) }
}

func (p *Page) add(name string, value float64, labels []string) {
	var pairs []string
	for pair := range slices.Chunk(labels, 2) {
		pairs = append(pairs, pair[0]+`="`+escape(pair[1])+`"`)
	}
	if len(pairs) > 0 {
		name += "{" + strings.Join(pairs, ",") + "}"
	}
	p.text = fmt.Appendf(p.text, "%s %s\n", name, number(value))
}

func escape(value string) string {
	value = strings.ReplaceAll(strings.ToValidUTF8(value, "\uFFFD"), `\`, `\\`)
	return strings.ReplaceAll(strings.ReplaceAll(value, `"`, `\"`), "\n", `\n`)
}

func number(value float64) string { return strconv.FormatFloat(value, 'f', -1, 64) }

// reportProcess uses the names that dashboards know from other Go programs.
func reportProcess(page *Page) {
	page.Gauge("go_goroutines", "The daemon's goroutines.")(float64(runtime.NumGoroutine()))
	var usage unix.Rusage
	if unix.Getrusage(unix.RUSAGE_SELF, &usage) == nil {
		spent := time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
		page.Counter("process_cpu_seconds_total", "The daemon's CPU time.")(spent.Seconds())
	}
	var size, resident int
	statm, _ := os.ReadFile("/proc/self/statm")
	if _, err := fmt.Sscan(string(statm), &size, &resident); err == nil {
		page.Gauge("process_resident_memory_bytes", "The daemon's resident memory.")(float64(resident * os.Getpagesize()))
	}
	if open, err := os.ReadDir("/proc/self/fd"); err == nil {
		page.Gauge("process_open_fds", "The daemon's open file descriptors.")(float64(len(open)))
	}
}
