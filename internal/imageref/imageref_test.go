package imageref

import (
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/distribution/reference"
)

var sum = "sha256:" + strings.Repeat("ab", 32)

var examples = map[string]string{
	"nginx":                          "docker.io/library/nginx:latest",
	"me/app:1.0":                     "docker.io/me/app:1.0",
	"index.docker.io/nginx":          "docker.io/library/nginx:latest",
	"localhost/app":                  "localhost/app:latest",
	"localhost:5000":                 "docker.io/library/localhost:5000",
	"[::1]:5000/a/b_c__d--e:V1":      "[::1]:5000/a/b_c__d--e:V1",
	"example.com/app:1@" + sum:       "example.com/app@" + sum,
	"":                               "",
	"Nginx":                          "",
	"nginx:":                         "",
	"nginx@sha256:abc":               "",
	"nginx\n":                        "",
	"https://example.com/app":        "",
	"example.com/../app":             "",
	"../app":                         "",
	"example.com/app?x=y":            "",
	strings.Repeat("ab", 32):         "",
	"a/" + strings.Repeat("b", 254):  "",
	"ab:" + strings.Repeat("t", 129): "",
}

func TestNamesAreCompletedOrRefused(t *testing.T) {
	for name, want := range examples {
		if ref, err := Parse(name); (err != nil) != (want == "") || err == nil && ref.String() != want {
			t.Errorf("%q gives %q and %v, want %q", name, ref, err, want)
		}
	}
}

func agreesWithDocker(t *testing.T, name string) {
	got, err := Parse(name)
	want, wantErr := reference.ParseDockerRef(name)
	if len(name) > maxPath {
		return // Docker's parser counts a host with an underscore into the path
	}
	if (err != nil) != (wantErr != nil) || err == nil && got.String() != want.String() {
		t.Errorf("%q gives %v and %v; Docker gives %v and %v", name, got, err, want, wantErr)
	}
}

func TestRandomNamesMeanWhatTheyMeanToDocker(t *testing.T) {
	parts := []string{"a", "a", "b1", "Z", "/", "/", ".", ":", "_", "-", "80", "@" + sum, "localhost", "docker.io/", "[::1]"}
	r := rand.New(rand.NewPCG(1, 2))
	for range 20000 {
		var name string
		for range 1 + r.IntN(7) {
			name += parts[r.IntN(len(parts))]
		}
		agreesWithDocker(t, name)
	}
}

func FuzzParse(f *testing.F) {
	for name := range examples {
		f.Add(name)
	}
	f.Fuzz(agreesWithDocker)
}
