package cpulist

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

func TestListsAreReadOrRefused(t *testing.T) {
	for list, want := range map[string]string{"": "[]", "0-3,7\n": "[0 1 2 3 7]", "5, 1-2,2": "[1 2 5]", "8191": "[8191]"} {
		if got, err := Parse(list); fmt.Sprint(got) != want || err != nil {
			t.Errorf("%q gives %v (%v), want %s", list, got, err, want)
		}
	}
	for _, list := range []string{"3-1", "-1", "1,,2", "one", "1-2-3", "8192", "0-99999999999"} {
		if got, err := Parse(list); err == nil {
			t.Errorf("%q gives %v", list, got)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add("9,0-3,2")
	f.Fuzz(func(t *testing.T, list string) {
		members, _ := Parse(list)
		again, err := Parse(strings.ReplaceAll(strings.Trim(fmt.Sprint(members), "[]"), " ", ","))
		if err != nil || !slices.IsSorted(members) || !slices.Equal(members, again) {
			t.Errorf("%q gives %v, which reads back as %v (%v)", list, members, again, err)
		}
	})
}
