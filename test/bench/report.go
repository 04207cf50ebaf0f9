package main

import (
	"fmt"
	"math"
	"os"
	"runtime"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/sys/unix"
)

// A row is one measure, of which less is better.
type row struct {
	title string
	unit  unit
	// target is the least ratio to the peer or, for growth, the greatest factor.
	// It is 0 for a row that only informs.
	target float64
}

type unit int

const (
	seconds unit = iota
	size         // bytes
)

func (u unit) format(value float64) string {
	switch {
	case u == size && value >= 1<<20:
		return digits(value/(1<<20)) + " MiB"
	case u == size:
		return digits(value/(1<<10)) + " KiB"
	case value >= 1:
		return digits(value) + " s"
	}
	return digits(value*1000) + " ms"
}

// digits keeps about three.
func digits(value float64) string {
	if value >= 100 {
		return fmt.Sprintf("%.0f", value)
	}
	return fmt.Sprintf("%.3g", value)
}

// A result holds a row's samples, by column.
type result struct {
	row
	samples map[string][]float64
}

// percentile uses the nearest rank, so it is always a value that was measured.
func percentile(samples []float64, p float64) float64 {
	return slices.Sorted(slices.Values(samples))[int(math.Ceil(p/100*float64(len(samples))))-1]
}

func (r result) cell(column string) string {
	switch samples := r.samples[column]; len(samples) {
	case 0:
		return ""
	case 1:
		return r.unit.format(samples[0])
	default:
		return fmt.Sprintf("%s (%s)", r.unit.format(percentile(samples, 50)), r.unit.format(percentile(samples, 99)))
	}
}

// ratio divides two columns' medians, if both are there and positive.
func (r result) ratio(over, under string) (ratio float64, ok bool) {
	if len(r.samples[over]) == 0 || len(r.samples[under]) == 0 {
		return 0, false
	}
	a, b := percentile(r.samples[over], 50), percentile(r.samples[under], 50)
	return a / b, a > 0 && b > 0
}

type report struct {
	sides          []side
	versus, growth []result
	baselines      []result
}

func (r *report) add(to row, side string, samples []float64) {
	r.versus = extend(r.versus, to, side, samples)
}

func (r *report) addGrowth(to row, load string, samples []float64) {
	r.growth = extend(r.growth, to, load, samples)
}

// The columns of a row that is measured against another way to do the same work.
const ownColumn, baselineColumn = "cri-oci", "baseline"

func (r *report) addBaseline(to row, own, baseline []float64) {
	r.baselines = extend(extend(r.baselines, to, ownColumn, own), to, baselineColumn, baseline)
}

func (r result) speedUp() (ratio float64, ok bool) { return r.ratio(baselineColumn, ownColumn) }

func extend(results []result, to row, column string, samples []float64) []result {
	i := slices.IndexFunc(results, func(r result) bool { return r.row == to })
	if i < 0 {
		i, results = len(results), append(results, result{to, map[string][]float64{}})
	}
	results[i].samples[column] = append(results[i].samples[column], samples...)
	return results
}

// advantage returns how many times less cri-oci needs than the first peer.
func (r *report) advantage(of result) (ratio float64, ok bool) {
	if len(r.sides) < 2 {
		return 0, false
	}
	return of.ratio(r.sides[1].name, r.sides[0].name)
}

// missed names the rows whose target is not shown to be met.
func (r *report) missed() (titles []string) {
	for _, result := range r.versus {
		if ratio, ok := r.advantage(result); result.target != 0 && len(r.sides) > 1 && (!ok || ratio < result.target) {
			titles = append(titles, result.title)
		}
	}
	for _, result := range r.baselines {
		if ratio, ok := result.speedUp(); !ok || ratio < result.target {
			titles = append(titles, result.title)
		}
	}
	for _, result := range r.growth {
		if factor, ok := result.ratio(largeLoad, smallLoad); result.target != 0 && (!ok || factor > result.target) {
			titles = append(titles, result.title)
		}
	}
	return titles
}

// text returns the tables, in Markdown.
func (r *report) text() string {
	var columns []string
	for _, s := range r.sides {
		columns = append(columns, s.name)
	}
	return "\nMedians, with the 99th percentile in brackets. " + machine() + "\n" +
		r.table(r.versus, columns, "ratio", "at least", r.advantage) +
		r.table(r.baselines, []string{ownColumn, baselineColumn}, "ratio", "at least", result.speedUp) +
		r.table(r.growth, []string{smallLoad, largeLoad}, "factor", "at most",
			func(of result) (float64, bool) { return of.ratio(largeLoad, smallLoad) })
}

func (r *report) table(results []result, columns []string, ratioTitle, targetTitle string, ratioOf func(result) (float64, bool)) string {
	if len(results) == 0 {
		return ""
	}
	lines := [][]string{slices.Concat([]string{"measure"}, columns, []string{ratioTitle, targetTitle})}
	for _, result := range results {
		line, ratio, target := []string{result.title}, "", ""
		for _, column := range columns {
			line = append(line, result.cell(column))
		}
		if value, ok := ratioOf(result); ok {
			ratio = digits(value)
		}
		if result.target != 0 {
			target = digits(result.target)
		}
		if slices.Contains(r.missed(), result.title) {
			target += ", missed"
		}
		lines = append(lines, append(line, ratio, target))
	}
	return "\n" + markdown(lines)
}

func markdown(lines [][]string) string {
	widths, rule := make([]int, len(lines[0])), make([]string, len(lines[0]))
	for i := range widths {
		for _, line := range lines {
			widths[i] = max(widths[i], utf8.RuneCountInString(line[i]))
		}
		rule[i] = strings.Repeat("-", widths[i])
	}
	var text []byte
	for _, line := range slices.Insert(lines, 1, rule) {
		for i, cell := range line {
			text = fmt.Appendf(text, "| %-*s ", widths[i], cell)
		}
		text = append(text, "|\n"...)
	}
	return string(text)
}

func machine() string {
	var system unix.Utsname
	_ = unix.Uname(&system) // fails only for a bad pointer
	cgroups := "v1"
	if _, err := os.Stat("/sys/fs/cgroup/cgroup.controllers"); err == nil {
		cgroups = "v2"
	}
	return fmt.Sprintf("%d cores, %s, Linux %s, cgroup %s.", runtime.NumCPU(), runtime.GOARCH, unix.ByteSliceToString(system.Release[:]), cgroups)
}
