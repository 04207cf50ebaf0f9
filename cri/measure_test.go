package cri

import (
	"slices"
	"testing"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

func TestAMeasurementThatFailsOrPanicsHidesNoOther(t *testing.T) {
	for count := range 4 * smallestShare {
		var subjects, want []int
		for i := range count {
			if subjects = append(subjects, i); i != 20 && i != 60 {
				want = append(want, -i)
			}
		}
		got := measureEach(subjects, func(i int) (int, error) {
			switch i {
			case 20:
				return 0, errkind.NotFound.Errorf("gone")
			case 60:
				panic("a bug")
			}
			return -i, nil
		})
		if !slices.Equal(got, want) {
			t.Fatalf("of %d subjects the results are %v", count, got)
		}
	}
}
