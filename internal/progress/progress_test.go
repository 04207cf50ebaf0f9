package progress

import (
	"math"
	"slices"
	"testing"
)

func TestEachTransferHasABarAndSoHasTheirTotal(t *testing.T) {
	got := render([]Bar{{"a", 1 << 20, 1 << 20, true}, {"b", 0, 1 << 20, false}}, 52, 24)
	want := []string{
		"a            [==========] 1.0 MiB done",
		"b            [          ] 0 B / 1.0 MiB",
		"total        [=====     ] 1.0 MiB / 2.0 MiB",
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestBarsNeverWrapOrScroll(t *testing.T) {
	bars := slices.Repeat([]Bar{{Name: "layer", Done: 5, Size: 9}}, 100)
	for _, screen := range [][2]int{{80, 24}, {20, 5}, {1, 2}} {
		lines := render(bars, screen[0], screen[1])
		if len(lines) >= screen[1] || slices.ContainsFunc(lines, func(l string) bool { return len(l) >= screen[0] }) {
			t.Errorf("%q does not fit %v", lines, screen)
		}
	}
}

func TestBytes(t *testing.T) {
	for n, want := range map[int64]string{0: "0 B", 1023: "1023 B", 1536: "1.5 KiB", 1<<20 - 1: "1.0 MiB", math.MaxInt64: "8.0 EiB"} {
		if got := Bytes(n); got != want {
			t.Errorf("%d is %q, want %q", n, got, want)
		}
	}
}
