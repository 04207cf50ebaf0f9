package network

import (
	"fmt"
	"math/rand/v2"
	"testing"
)

func TestRatesAreKubernetesQuantities(t *testing.T) {
	rates := map[string]uint64{
		"1k": 1000, "1.5M": 1_500_000, "1Ki": 1024, "+2Gi": 2 << 30, "1e6": 1e6, "1E6": 1e6, "1P": 1e15, "2000000m": 2000,
		"": 0, "999": 0, "2P": 0, "-1M": 0, "1K": 0, "1 M": 0, "M": 0, "inf": 0, "NaN": 0, "0x1000": 0, "1_000": 0, "1e3k": 0, "1,5M": 0,
	}
	random := rand.New(rand.NewPCG(1, 2))
	for range 200 {
		n := 1 + random.Uint64N(999_999)
		rates[fmt.Sprintf("%d.%03dM", n/1000, n%1000)], rates[fmt.Sprintf("%dMi", n)] = n*1000, n<<20
	}
	for text, want := range rates {
		if got, err := rateOf(map[string]string{"rate": text}, "rate"); got != want || (err == nil) != (want != 0) {
			t.Errorf("%q is %d, %v; want %d", text, got, err, want)
		}
	}
}

func FuzzRate(f *testing.F) {
	f.Add("1.5Mi")
	f.Add("1e400")
	f.Fuzz(func(t *testing.T, text string) {
		if rate, err := rateOf(map[string]string{"rate": text}, "rate"); err == nil && (rate < minRate || rate > maxRate) {
			t.Errorf("%q is taken as %d", text, rate)
		}
	})
}
