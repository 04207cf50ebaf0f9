package telemetry

import (
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"
)

func TestPrometheusReadsWhatAPageSays(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 200 {
		var label string
		for alphabet := []rune("an\"\\\n{},= é"); random.IntN(8) > 0; {
			label += string(alphabet[random.IntN(len(alphabet))])
		}
		value := random.NormFloat64() * 1e6
		var page Page
		page.Gauge("level", "A gauge.")(value, "name", label, "other", "x")
		page.histogram("wait", "A histogram.", []float64{.5, 2})([]uint64{1, 2, 4}, value, "name", label)
		reportProcess(&page)

		parser := expfmt.NewTextParser(model.LegacyValidation)
		families, err := parser.TextToMetricFamilies(strings.NewReader(string(page.text)))
		if err != nil {
			t.Fatalf("%v:\n%s", err, page.text)
		}
		level, wait := families["level"].GetMetric()[0], families["wait"].GetMetric()[0].GetHistogram()
		if level.GetGauge().GetValue() != value || level.GetLabel()[0].GetValue() != label ||
			wait.GetSampleCount() != 7 || wait.GetSampleSum() != value || wait.GetBucket()[1].GetCumulativeCount() != 3 ||
			families["process_resident_memory_bytes"].GetMetric()[0].GetGauge().GetValue() < 1<<20 {
			t.Fatalf("with %q and %v, this is read as %v:\n%s", label, value, families, page.text)
		}
	}
}
