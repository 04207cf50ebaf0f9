package main

import (
	"fmt"
	"html"
	"math"
	"slices"
)

// The chart's geometry, in pixels.
const (
	chartWidth = 940
	barsLeft   = 350
	barsWidth  = 330
	barsTop    = 64
	rowHeight  = 26
)

// chart returns an SVG with a bar for each ratio, or nothing if there is none.
// Its scale is logarithmic, since the ratios span two orders of magnitude.
func (r *report) chart() string {
	results := slices.DeleteFunc(slices.Clone(r.versus), func(of result) bool {
		_, ok := r.advantage(of)
		return !ok || of.row == runRow // in which containerd has no part
	})
	if len(results) == 0 {
		return ""
	}
	decades := 1.0
	for _, result := range results {
		ratio, _ := r.advantage(result)
		decades = max(decades, math.Log10(ratio))
	}
	length := func(ratio float64) float64 { return max(0, math.Log10(ratio)) / decades * barsWidth }
	ours, peer, bottom := r.sides[0].name, r.sides[1].name, barsTop+len(results)*rowHeight

	svg := fmt.Appendf(nil, `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %d %d" font-family="sans-serif" font-size="13" fill="#1f2328">
<rect width="100%%" height="100%%" rx="6" fill="#fff"/>
<text x="16" y="26" font-size="16" font-weight="bold">How many times less time and memory %s needs than %s</text>
<text x="16" y="46" fill="#59636e">Medians, on a logarithmic scale. %s</text>
`, chartWidth, bottom+30, ours, peer, html.EscapeString(machine()))
	for mark := 1.0; math.Log10(mark) <= decades; mark *= 10 {
		svg = fmt.Appendf(svg, `<path d="M%.1[1]f %[2]dV%[3]d" stroke="#d1d9e0"/><text x="%.1[1]f" y="%[4]d" text-anchor="middle" fill="#59636e">%[5]g×</text>`+"\n",
			barsLeft+length(mark), barsTop-4, bottom, bottom+16, mark)
	}
	for i, result := range results {
		ratio, _ := r.advantage(result)
		median := func(side string) string { return result.unit.format(percentile(result.samples[side], 50)) }
		y := barsTop + i*rowHeight
		svg = fmt.Appendf(svg, `<text x="%d" y="%d" text-anchor="end">%s</text>`, barsLeft-8, y+14, html.EscapeString(result.title))
		svg = fmt.Appendf(svg, `<rect x="%d" y="%d" width="%.1f" height="18" rx="2" fill="#1f77b4"/>`, barsLeft, y, length(ratio))
		svg = fmt.Appendf(svg, `<text x="%.1f" y="%d"><tspan font-weight="bold">%s×</tspan><tspan dx="8" fill="#59636e">%s against %s</tspan></text>`+"\n",
			barsLeft+length(ratio)+6, y+14, digits(ratio), median(ours), median(peer))
	}
	return string(svg) + "</svg>\n"
}
