package main

import (
	"encoding/xml"
	"slices"
	"strings"
	"testing"
)

func TestPercentileIsTheNearestRank(t *testing.T) {
	var samples []float64
	for i := 200; i > 0; i-- {
		samples = append(samples, float64(i))
	}
	got := []float64{percentile(samples, 50), percentile(samples, 99), percentile([]float64{3, 1, 2}, 50), percentile([]float64{3, 1, 2}, 99)}
	if want := []float64{100, 198, 2, 3}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestReportComparesMediansWithTargets(t *testing.T) {
	r := &report{sides: []side{{name: "ours"}, {name: "theirs"}}}
	for title, ours := range map[string][]float64{"met <&>": {0.01, 0.01, 5}, "slow": {0.1}, "unmeasured": nil} {
		r.add(row{title, seconds, 20}, "ours", ours)
		r.add(row{title, seconds, 20}, "theirs", []float64{0.3})
	}
	r.addGrowth(row{"steep", size, linear}, smallLoad, []float64{1 << 20})
	r.addGrowth(row{"steep", size, linear}, largeLoad, []float64{11 << 20})

	if got, want := slices.Sorted(slices.Values(r.missed())), []string{"slow", "steep", "unmeasured"}; !slices.Equal(got, want) {
		t.Errorf("missed %q, want %q", got, want)
	}
	text := strings.Join(strings.Fields(r.text()), " ")
	for _, line := range []string{"| met <&> | 10 ms (5 s) | 300 ms | 30 | 20 |", "| steep | 1 MiB | 11 MiB | 11 | 10, missed |"} {
		if !strings.Contains(text, line) {
			t.Errorf("%q is not in:\n%s", line, r.text())
		}
	}
	var chart struct {
		Shapes []struct{} `xml:"rect"`
	}
	if err := xml.Unmarshal([]byte(r.chart()), &chart); err != nil || len(chart.Shapes) != 3 {
		t.Errorf("the chart has %d rectangles, want a background and two bars: %v", len(chart.Shapes), err)
	}
}
